import { Logger } from '@nestjs/common';

const MAX_VALUES_PER_CLIENT = 200;
const MAX_LENGTH = 200;

/**
 * Limits how many different values a label has for each client. Ids in a path, or customers' hosts,
 * would otherwise make new rows and time series without end.
 */
export class BoundedLabel {
  private readonly valuesByClient = new Map<string, Set<string>>();

  constructor(
    private readonly plural: string,
    private readonly advice = '',
  ) {}

  /** Returns the value, or `(other)` if it is new and the client has already reached the limit. */
  of(client: string, given: string): string {
    const value = given.slice(0, MAX_LENGTH).toWellFormed();
    let values = this.valuesByClient.get(client);
    if (!values) this.valuesByClient.set(client, (values = new Set()));
    if (values.has(value)) return value;
    if (values.size === MAX_VALUES_PER_CLIENT) return '(other)';
    if (values.add(value).size === MAX_VALUES_PER_CLIENT) {
      new Logger('CallCounts').warn(
        `${client} has called ${values.size} ${this.plural}, and further ones count as "(other)". ${this.advice}`.trim(),
      );
    }
    return value;
  }
}
