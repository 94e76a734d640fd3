import type { Type } from '@nestjs/common';
import {
  TransformationType,
  type ClassTransformOptions,
  type TypeMetadata,
} from 'class-transformer';
import type { MetadataStorage } from 'class-transformer/types/MetadataStorage.js';
import { createRequire } from 'node:module';
import { fieldOf } from '../common/index.js';

// Reads what class-transformer's decorators, called rules here, say of a class. The library has no public way to ask.

const { PLAIN_TO_CLASS, CLASS_TO_PLAIN } = TransformationType;
const KINDS = ['type', 'transform', 'expose', 'exclude'];

const require = createRequire(import.meta.url);
const storage: MetadataStorage =
  require('class-transformer/cjs/storage.js').defaultMetadataStorage;

interface Executor {
  transform(
    source: unknown,
    value: unknown,
    type: unknown,
    ...rest: unknown[]
  ): unknown;
}

/** What `plainToInstance` runs. */
export const Executor: new (
  type: TransformationType,
  options: ClassTransformOptions,
) => Executor =
  require('class-transformer/cjs/TransformOperationExecutor.js').TransformOperationExecutor;

const ruled = new WeakMap<Type, boolean>();

/** Whether the class or a base of it has a rule. */
export function hasRules(type: Type): boolean {
  if (!ruled.has(type)) {
    const own = KINDS.some((kind) =>
      Reflect.get(storage, `_${kind}Metadatas`).has(type),
    );
    const base = Object.getPrototypeOf(type);
    ruled.set(type, own || (base.prototype !== undefined && hasRules(base)));
  }
  return ruled.get(type) ?? false;
}

/** Whether building an instance changes or renames the field, so that the instance must be built only once. */
export function isTransformed(type: Type, field: string): boolean {
  return (
    storage.findTransformMetadatas(type, field, PLAIN_TO_CLASS).length > 0 ||
    storage.findExposeMetadata(type, field)?.options.name !== undefined
  );
}

/** Whether `@Exclude` or `@Expose` keeps the field from coming `in` to an instance, or from going `out`. */
export function isHidden(
  type: Type,
  field: string,
  way: 'in' | 'out',
): boolean {
  if (!hasRules(type)) return false;
  const direction = way === 'in' ? PLAIN_TO_CLASS : CLASS_TO_PLAIN;
  if (storage.getExcludedProperties(type, direction).includes(field))
    return true;
  if (storage.findExposeMetadata(type, field)?.options.groups?.length)
    return true;
  return (
    excludesAll(type) &&
    !storage.getExposedProperties(type, direction).includes(field)
  );
}

function excludesAll(type: Type): boolean {
  const strategy = storage.getStrategy(type);
  const base = Object.getPrototypeOf(type);
  return strategy === 'none'
    ? base.prototype !== undefined && excludesAll(base)
    : strategy === 'excludeAll';
}

/** What `@Type` says of a field. */
export class Nested {
  private constructor(
    private readonly metadata: TypeMetadata,
    private readonly parent: object,
  ) {}

  static of(type: Type, field: string, parent: object): Nested | undefined {
    const metadata = hasRules(type) && storage.findTypeMetadata(type, field);
    return metadata ? new Nested(metadata, parent) : undefined;
  }

  /** Whether the field is to be a `Map` or a `Set`, which only class-transformer knows how to make. */
  get isCollection(): boolean {
    return [Map, Set].includes(this.metadata.reflectedType);
  }

  /**
   * The name of `@Type`'s discriminator field, if class-transformer drops that field from the instance. The
   * stored data still needs the field, since it names the subclass.
   */
  get droppedTag(): string | undefined {
    const { discriminator, keepDiscriminatorProperty } = this.metadata.options;
    return keepDiscriminatorProperty ? undefined : discriminator?.property;
  }

  /** The class for an item of the field, which may be plain or an instance. */
  typeOf(item: object): Type {
    const {
      typeFunction,
      reflectedType,
      propertyName: property,
    } = this.metadata;
    const { parent } = this;
    return (this.subTypeOf(item)?.value ??
      typeFunction?.({ newObject: parent, object: parent, property }) ??
      reflectedType) as Type;
  }

  subTypeOf(item: object): { name: string; value: Type } | undefined {
    const { property = '', subTypes = [] } =
      this.metadata.options.discriminator ?? {};
    return subTypes.find(
      ({ name, value }) =>
        item.constructor === value || fieldOf(item, property) === name,
    );
  }
}
