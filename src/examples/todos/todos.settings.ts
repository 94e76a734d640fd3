import { cronFault } from 'nest-tasks-starter/background-task';
import {
  IsRequiredWhen,
  IsUrlOf,
  IsWholeNumber,
  Satisfies,
} from 'nest-tasks-starter/config';

export class TodosSettings {
  /** A service like JSONPlaceholder. Outside production, a demo stands in when it is unset. */
  @IsUrlOf('http', 'https')
  TODOS_API_URL?: string;

  @Satisfies('printable ASCII', (token) => /^[ -~]+$/.test(token))
  TODOS_API_TOKEN?: string;

  @IsWholeNumber(1)
  TODOS_API_TIMEOUT_MS: number = 30_000;

  @Satisfies(
    'a cron expression of five or six fields',
    (cron) => !cronFault(cron),
  )
  TODOS_SYNC_CRON?: string;

  @IsUrlOf('http', 'https')
  WEBHOOK_URL?: string;

  @IsRequiredWhen<TodosSettings>(
    'with WEBHOOK_URL',
    (settings) => !!settings.WEBHOOK_URL,
  )
  @Satisfies('"whsec_" and a key in base64', (secret) =>
    /^(whsec_)?[A-Za-z\d+/]{2,}={0,2}$/.test(secret),
  )
  WEBHOOK_SECRET?: string;
}
