import {
  Injectable,
  ValidationPipe,
  type ArgumentMetadata,
} from '@nestjs/common';
import {
  checkWith,
  noteOrigin,
  toFaults,
  type Schema,
} from '../common/index.js';
import { InvalidRequestException } from './problem-details.js';

/**
 * Makes each argument an instance of its class, and refuses invalid and unknown fields. An argument
 * whose decorator has a `schema` is validated by that schema instead.
 */
@Injectable()
export class StrictValidationPipe extends ValidationPipe {
  constructor() {
    super({
      transform: true,
      whitelist: true,
      forbidNonWhitelisted: true,
      exceptionFactory: (errors) =>
        new InvalidRequestException(toFaults(errors)),
    });
  }

  override transform(
    value: unknown,
    metadata: ArgumentMetadata,
  ): Promise<unknown> {
    if (metadata.schema && metadata.type !== 'custom')
      return parse(metadata.schema, value);
    // Nest would hand the controller an array, unchecked, where it declared a class.
    if (Array.isArray(value) && this.toValidate(metadata)) {
      throw new InvalidRequestException([
        {
          field: metadata.data ?? '',
          message: 'Expected an object, not an array',
        },
      ]);
    }
    return super.transform(value, metadata);
  }
}

async function parse(schema: Schema, input: unknown): Promise<unknown> {
  const { value, faults } = await checkWith(schema, input);
  if (faults.length > 0) throw new InvalidRequestException(faults);
  noteOrigin(value, input, schema);
  return value;
}
