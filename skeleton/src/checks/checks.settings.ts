import { IsUrlOf } from 'nest-tasks-starter/config';

/** Each field is an environment variable, which is validated at start-up. */
export class ChecksSettings {
  /** The service to check. Without it, the application checks itself. */
  @IsUrlOf('http', 'https')
  STATUS_API_URL?: string;
}
