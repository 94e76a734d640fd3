import { startOf } from '../common/index.js';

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
 * the attempt fails.
 *
 * Long texts are shortened here, and a secret that is cut in half can no longer be recognised. So strike
 * out the secrets in an entry before you add the entry.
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
      context: context && startOf(context, MAX_TEXT_LENGTH),
      message: startOf(message, MAX_TEXT_LENGTH),
    });
  }

  /** Adds a call that has just ended. */
  addCall(call: Omit<CallEntry, 'kind'>): void {
    this.add({
      kind: 'call',
      ...call,
      route: startOf(call.route, MAX_TEXT_LENGTH),
      reply: call.reply && startOf(call.reply, MAX_TEXT_LENGTH),
    });
  }

  private add(entry: TimelineEntry): void {
    if (this.kept.push(entry) <= MAX_ENTRIES) return;
    this.kept.shift();
    this.dropped++;
  }
}
