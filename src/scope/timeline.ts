const MAX_ENTRIES = 30;
const MAX_TEXT_LENGTH = 500;

/** A line that the work wrote with Nest's `Logger`. */
export interface LogEntry {
  kind: 'log';
  at: Date;
  level: string;
  /** The logger's name. */
  context: string | null;
  /** The message and then the line's fields as JSON, cut to 500 characters. */
  message: string;
}

/** A call that the work made with a typed client, with all its retries. */
export interface CallEntry {
  kind: 'call';
  /** When the call began. */
  at: Date;
  client: string;
  /** An HTTP method, or `gRPC`. */
  method: string;
  /** The path as the code wrote it, such as `/orders/{id}`. */
  route: string;
  /** The status of the HTTP reply. It is `null` if no reply came, and for gRPC. */
  status: number | null;
  /** The error's name if no HTTP reply came, or the gRPC status if it was not `OK`. */
  error: string | null;
  /** The start of the reply's body, if the status is 400 or above. For gRPC, the details of a failure. */
  reply: string | null;
  durationMs: number;
}

export type TimelineEntry = LogEntry | CallEntry;

/**
 * The last log lines and outbound calls of one attempt of a task. They stay in memory, and are stored only if
 * the attempt fails. Whoever adds an entry must have struck out its secrets, since cutting it could hide a
 * secret from a later check.
 */
export class Timeline {
  /** How many older entries have made room for newer ones. */
  dropped = 0;
  private readonly kept: TimelineEntry[] = [];

  /** Oldest first. A call is added when it ends, but is listed where it began. */
  get entries(): TimelineEntry[] {
    return this.kept.toSorted((a, b) => +a.at - +b.at);
  }

  addLog(level: string, context: string | null, message: string): void {
    this.add({
      kind: 'log',
      at: new Date(),
      level,
      context: context && cut(context),
      message: cut(message),
    });
  }

  /** For a call that has just ended. `startedAt` is by `Date.now()`. */
  addCall(
    startedAt: number,
    call: Omit<CallEntry, 'kind' | 'at' | 'durationMs'>,
  ): void {
    this.add({
      kind: 'call',
      at: new Date(startedAt),
      ...call,
      route: cut(call.route),
      reply: call.reply && cut(call.reply),
      durationMs: Date.now() - startedAt,
    });
  }

  private add(entry: TimelineEntry): void {
    if (this.kept.push(entry) <= MAX_ENTRIES) return;
    this.kept.shift();
    this.dropped++;
  }
}

function cut(text: string): string {
  if (text.length <= MAX_TEXT_LENGTH) return text;
  return `${text.slice(0, MAX_TEXT_LENGTH).toWellFormed()}…`;
}
