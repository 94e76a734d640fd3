import 'reflect-metadata';
import { HttpException } from '@nestjs/common';
import {
  Exclude,
  Expose,
  plainToInstance,
  Transform,
  Type,
} from 'class-transformer';
import {
  Allow,
  IsInstance,
  IsInt,
  IsOptional,
  IsString,
  ValidateNested,
} from 'class-validator';
import { InsertResult, UpdateResult } from 'kysely';
import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { decode, encode } from '../storage/plain-data.js';
import { fromStoredError, toStoredError } from '../storage/stored-error.js';
import { ClassCodec } from './class-codec.js';

const codecOf = (type: new () => object) =>
  new ClassCodec(type, 'sample', () => 10_000);
const roundTrip = (type: new () => object, payload: unknown) =>
  codecOf(type).decode(codecOf(type).encode(payload));

class Money {
  readonly #cents: number;

  constructor(cents: number) {
    this.#cents = cents;
  }

  toJSON() {
    return this.#cents;
  }
}

class Price {
  @IsInt()
  @Transform(({ value }) => Math.round(value * 100))
  amount: number;

  @IsOptional()
  @Expose({ name: 'owner_id' })
  ownerId?: number;

  @IsOptional()
  @Transform(({ value }) => value.split(','))
  tags?: string[];
}

class Cat {
  @IsString()
  @Transform(({ value }) => `${value}!`)
  says: string;
}

class Order {
  @ValidateNested()
  @Type(() => Price)
  prices: Price[];

  @IsOptional()
  @ValidateNested()
  @Type(() => Object, {
    discriminator: {
      property: 'kind',
      subTypes: [{ name: 'cat', value: Cat }],
    },
  })
  pet?: Cat;

  @IsString()
  reference: string = randomUUID();
}

describe('A payload', () => {
  const sent = () => ({ amount: 12.5, owner_id: 7, tags: 'red,blue' });
  const price = () => plainToInstance(Price, sent());

  it.each([
    ['plain data', () => ({ prices: [sent()] })],
    ['an instance', () => plainToInstance(Order, { prices: [sent()] })],
    ['instances inside plain data', () => ({ prices: [price()] })],
    [
      'plain data inside an instance',
      () => Object.assign(new Order(), { prices: [sent()] }),
    ],
  ])('is transformed once when it is %s', (_what, make) => {
    const order = roundTrip(Order, make());
    expect(order).toBeInstanceOf(Order);
    expect(Object(order).prices).toStrictEqual([price()]);
  });

  it('keeps a subclass that a discriminator chose', () => {
    const order = plainToInstance(Order, {
      prices: [],
      pet: { kind: 'cat', says: 'meow' },
    });
    expect(roundTrip(Order, order)).toStrictEqual(order);
  });

  it('has its defaults filled once, so that every attempt sees the same', () => {
    const stored = codecOf(Order).encode({ prices: [], reference: undefined });
    expect(codecOf(Order).decode(stored)).toEqual(
      codecOf(Order).decode(stored),
    );
    expect(stored.v).toBe(1); // which an earlier release reads the same
  });

  it('is left to a release that knows it when it was transformed, and keeps its meaning in version 1', () => {
    expect(codecOf(Price).encode(price()).v).toBe(2);
    expect(
      codecOf(Price).decode({ v: 1, payload: JSON.stringify(sent()) }),
    ).toEqual(price());
  });

  it('gets what only a transform can make, or is refused by name', () => {
    class Invoice {
      @IsInstance(Money)
      @Transform(({ value }) => new Money(value))
      total: Money;
    }
    class Mixed extends Invoice {
      @IsInt()
      @Transform(({ value }) => value * 2)
      copies: number;
    }
    const json = (type: new () => object, payload: object) =>
      JSON.stringify(roundTrip(type, payload));
    expect(json(Invoice, plainToInstance(Invoice, { total: 5 }))).toBe(
      '{"total":5}',
    );
    expect(json(Mixed, { total: 5, copies: 1 })).toBe('{"total":5,"copies":2}');
    expect(() =>
      json(Mixed, plainToInstance(Mixed, { total: 5, copies: 1 })),
    ).toThrow('payload.copies of sample would be transformed a second time');
  });

  it('is checked as the run will get it', () => {
    class Loose {
      @Allow()
      total: unknown;
    }
    class Strict {
      @IsInstance(Money)
      total: Money;
    }
    expect(roundTrip(Loose, { total: new Money(500) })).toEqual({ total: 500 });
    expect(() => roundTrip(Strict, { total: new Money(500) })).toThrow(
      'total must be an instance of Money',
    );
  });

  it('loses what is excluded, but not what is only kept out of replies', () => {
    class SignUp {
      @Exclude()
      internal: string;

      @IsString()
      @Exclude({ toPlainOnly: true })
      code: string;
    }
    expect(
      codecOf(SignUp).encode(
        Object.assign(new SignUp(), { code: 'x', internal: 'secret' }),
      ).payload,
    ).toBe('{"code":"x"}');
  });
});

describe('A result', () => {
  const stored = (value: unknown) => decode(encode(value, 'result', 10_000));

  it('is stored as it shows itself', () => {
    class Account {
      id = 1;
      @Exclude({ toPlainOnly: true }) passwordHash = 'made-up';
      @Expose({ groups: ['admin'] }) notes = 'private';
    }
    @Exclude()
    class Card {
      @Expose() last4 = '4242';
      number = '4242424242424242';
    }
    const result = {
      accounts: [new (class extends Account {})()],
      card: new Card(),
      total: new Money(5),
      link: new URL('https://example.com/'),
    };
    expect(stored(result)).toEqual({
      accounts: [{ id: 1 }],
      card: { last4: '4242' },
      total: 5,
      link: 'https://example.com/',
    });
    expect(() => stored(Buffer.from('x'))).toThrow('result is a Buffer');
  });

  it("may be a query builder's own", () => {
    const raw = Object.assign(new (Object(pg).Result)(), {
      command: 'INSERT',
      rowCount: 1,
    });
    expect(
      stored([
        new InsertResult(undefined, 1n),
        new UpdateResult(2n, undefined),
        raw,
      ]),
    ).toEqual([
      { numInsertedOrUpdatedRows: 1 },
      { numUpdatedRows: 2 },
      { command: 'INSERT', rowCount: 1, rows: [] },
    ]);
  });
});

describe('A stored error', () => {
  const loop = new Error('round');
  loop.cause = loop;
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();

  it.each<[string, unknown, string]>([
    [
      'an object',
      { status: 402, reason: 'card declined', token: 'made-up' },
      "{ status: 402, reason: 'card declined', token: '[Redacted]' }",
    ],
    [
      'an aggregate',
      new AggregateError([new Error('mirror down'), 'disk full']),
      'mirror down; disk full',
    ],
    [
      'a chain of causes',
      new Error('fetch failed', {
        cause: new Error('connect', { cause: { code: 7 } }),
      }),
      'fetch failed: connect: { code: 7 }',
    ],
    [
      'a cause that it repeats',
      new Error('Gave up: no', { cause: new Error('no') }),
      'Gave up: no',
    ],
    [
      "Nest's exception with a body",
      new HttpException({ code: 'out_of_stock' }, 409),
      "Http Exception: { code: 'out_of_stock' }",
    ],
    [
      'a name with a dot',
      Object.assign(new Error('no'), { name: 'Pay.CardError' }),
      'no',
    ],
    ['its own cause', loop, 'round'],
    ['a symbol', Symbol('odd'), 'Symbol(odd)'],
    ['what cannot be read', proxy, 'An error that cannot be shown as text'],
  ])('says why for %s', (_what, thrown, message) => {
    expect(fromStoredError(toStoredError(thrown).message).message).toBe(
      message,
    );
  });
});
