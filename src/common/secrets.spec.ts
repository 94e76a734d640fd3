import { loggable, withoutSecrets } from './loggable.js';
import { strikeOut } from './secrets.js';

describe('strikeOut', () => {
  // Each * is a secret.
  it.each([
    'Cannot reach postgres://app:*@db:5432/app?sslmode=require today',
    'redis://:*@cache and amqp://ann@corp:*@broker/vhost?by=a@b',
    'https://a.blob.core.windows.net/c/b?sv=2022-11-02&sig=*&sp=r',
    'https://s3.example/k?X-Amz-Credential=*&X-Amz-Date=1&X-Amz-Security-Token=*&X-Amz-Signature=*',
    'https://cdn.example/a?Expires=1&Signature=*&Key-Pair-Id=K2',
    'GET /maps?key=*&q=Oslo failed',
    '/callback?code=*&state=1#access_token=*&expires_in=60',
    '<a href="/a?b=1&amp;sig=*">',
    String.raw`{"url":"https://a.example/?b=1\u0026sig=*","id":7}`,
    'grant_type=password&client_secret=*&user[password]=*&user%5Bpasswd%5D=*',
    "host=db password='*' user=app",
    'AccountName=a;AccountKey=*',
    'The reply was {"id":7,"refresh_token": "*","ok":true}',
    String.raw`{"body":"{\"apiKey\":\"*\",\"id\":7}"}`,
    "{ user: 'ann', password: '*' }",
    'Authorization: Basic *\r\nAccept: text/plain',
    'Sent Bearer * twice',
    'GET /\r\nX-Api-Key: *\r\nCookie: *\r\nAuthorization: Basic *\r\nHost: a',
    'db:\n  password: *\n  max_tokens: 5',
    'User Id=sa;Password = *',
  ])('strikes the secrets out of %s, once', (form) => {
    const struck = form.replaceAll('*', '[Redacted]');
    expect(strikeOut(form.replaceAll('*', 'hunter2-hunter2/hunter2+'))).toBe(
      struck,
    );
    expect(strikeOut(struck)).toBe(struck);
  });

  it.each([
    ['https://ann:p@ss@host/a', 'https://ann:[Redacted]@host/a'],
    [String.raw`{"secret":"a\"b","c":1}`, '{"secret":"[Redacted]","c":1}'],
    ['{"secret":"cut of', '{"secret":"[Redacted]"'],
    [
      '{"tokens":["a","b"],"otp":12}',
      '{"tokens":"[Redacted]","otp":"[Redacted]"}',
    ],
  ])('turns %s into %s', (text, struck) => {
    expect(strikeOut(text)).toBe(struck);
  });

  it.each([
    'https://example.com:8443/@ann?page=2&sort_key=name&zipcode=0150',
    'http://[::1]:3000/users/a@b.example',
    '{"url":"http://host:80","email":"a@b.example"}',
    '{"url":"/a?token=","max_tokens": 100,"key":"a"}',
    'ExpiredToken: The token has expired, exit code=1 key=a max_tokens=5',
    'The bearer token is not valid',
    "Unexpected token: '<'",
    '    at run (file:///app/node_modules/@nestjs/core/token.js:10:5)',
  ])('leaves %s alone', (text) => {
    expect(strikeOut(text)).toBe(text);
  });

  // A pattern that took quadratic time would need hours for any of these.
  it.each([
    '://a:',
    'a',
    ':',
    ' ',
    '\\',
    'token',
    'token":',
    '?key',
    '1',
    '\n',
  ])('gets through a megabyte of %j', (piece) => {
    for (const start of ['x://a:', 'tokens', 'token="']) {
      const text = `${start}${piece.repeat(1e6 / piece.length)}`;
      expect(strikeOut(text).startsWith(start)).toBe(true);
    }
  });
});

describe('loggable', () => {
  it.each(
    `password passwd PASSWORD DB_PASS pwd newPassword password_confirmation passwordHash passphrase
    client_secret secretKey secretAccessKey accessToken accessTokens privateKey private_key_pem
    x-api-key apiKeys Authorization set-cookie credentials Stripe-Signature jwt otp cvc`.split(
      /\s+/,
    ),
  )('strikes out the field %s', (name) => {
    expect(loggable({ [name]: 'a' })).toEqual({ [name]: '[Redacted]' });
  });

  it.each(
    `tokenCount tokenType orderId key code idempotencyKey publicKey accessKeyId author bypass
    passenger secretary signature passwordChangedAt`.split(/\s+/),
  )('keeps the field %s', (name) => {
    expect(loggable({ [name]: 'a' })).toEqual({ [name]: 'a' });
  });

  it('keeps counts, flags, absent values and lists of names', () => {
    const harmless = {
      maxTokens: 100,
      hasPassword: true,
      token: null,
      changed: ['password', 'email'],
    };
    expect(loggable(harmless)).toEqual(harmless);
    expect(loggable({ otp: 123456 })).toEqual({ otp: '[Redacted]' });
  });

  it('finds secrets in pairs, maps, sets and strings', () => {
    const holding = (secret: string) => ({
      pairs: [
        ['Authorization', secret],
        ['Accept', 'text/plain'],
      ],
      named: [
        { name: 'X-API-Key', value: secret },
        { Key: 'DB_PASSWORD', Value: secret },
        { name: 'colour', value: 'red' },
      ],
      [`https://cdn.example/a?sig=${secret}`]: 200,
      body: JSON.stringify({ id: 7, password: secret }),
    });
    expect(loggable(holding('a'))).toEqual(holding('[Redacted]'));
    expect(
      loggable([
        new Map([
          ['token', 'a'],
          ['id', 'b'],
        ]),
        new Set(['/?sig=a']),
      ]),
    ).toEqual([{ token: '[Redacted]', id: 'b' }, ['/?sig=[Redacted]']]);
  });

  it("strikes secrets out of an error's message, stack and cause", () => {
    const cause = new Error('GET /a?api_key=hunter2 failed');
    const logged = loggable(new Error('No redis://:hunter2@cache', { cause }));
    expect(logged).toMatchObject({ message: 'No redis://:[Redacted]@cache' });
    expect(JSON.stringify(logged)).not.toContain('hunter2');
  });

  it('cuts off deep objects, which withoutSecrets keeps', () => {
    const deep = (token: string) => [[[[[[[{ id: 7, token }]]]]]]];
    expect(loggable(deep('a'))).toEqual([[[[[['[Too deep]']]]]]]);
    expect(withoutSecrets(deep('a'))).toEqual(deep('[Redacted]'));
  });
});
