import {
  Injectable,
  ValidationPipe,
  type ArgumentMetadata,
} from '@nestjs/common';
import { toFaults } from '../common/index.js';
import { InvalidRequestException } from './problem-details.js';

/** Makes each argument an instance of its class, and refuses wrong and unknown fields. */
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
