import pg from 'pg';
import { codeOf, fieldOf } from '../common/index.js';
import { detached } from '../scope/index.js';
import { cancelStatement, isBusy } from './cancel-request.js';
import { noteReadOnlyServer } from './outage.js';

/** PostgreSQL's code for a write in a read-only transaction. */
const READ_ONLY = '25006';
/** A replica refuses `read write` and `serializable` with this code, from these routines. */
const NOT_SUPPORTED = '0A000';
const REPLICA_CHECKS =
  /^(call_(bool|enum)_check_hook|GetSerializableTransactionSnapshot)$/;
const ASKS_FOR_READ_ONLY =
  /\b(begin|transaction)\b[\w\s,]*\bread\s+only\b|(\bset\s+(local\s+)?|set_config\(\s*')transaction_read_only\b/i;
/** While a server stays read-only, each connection to it serves reads for this long before it is replaced. */
const MIN_LIFE_MS = 1000;

type Connected = Parameters<pg.Client['connect']>[0];

/** Every open connection of this process, in any pool. */
const open = new Set<Connection>();

/**
 * The client class of the starter's pools.
 *
 * After a failover the old primary keeps its connections open, but refuses writes. Only a new
 * connection reaches the new primary. So when one connection finds its server read-only, all
 * connections to that address are retired, and their pools replace them.
 */
export class Connection extends pg.Client {
  /**
   * The pool does not hand out a retired connection again. The event `retired` is emitted when this is
   * set.
   */
  retired = false;
  /**
   * Whether the code that has borrowed this connection made a transaction read-only on purpose. If so,
   * a refused write does not show that the server is read-only.
   */
  private askedForReadOnly = false;
  private retiring = false;
  private readonly openedAt = performance.now();

  constructor(config?: string | pg.ClientConfig) {
    super(config);
    // When a connection in use is lost, pg fails its query and also emits `error`. Without a listener,
    // that event would end the process.
    this.on('error', () => {});
    this.on('connect', () => open.add(this));
    this.on('end', () => open.delete(this));
    this.connection.on('errorMessage', (error: Error) => {
      if (!this.showsReadOnlyServer(error)) return;
      noteReadOnlyServer(error);
      this.retireAll();
    });
  }

  /**
   * A socket's callbacks run in the async context in which the socket was opened. So open it with no
   * context. Otherwise the callbacks of all later queries would run as the request that happened to
   * need a new connection.
   */
  override connect(): Promise<pg.Client>;
  override connect(callback: Connected): void;
  override connect(callback?: Connected): Promise<pg.Client> | void {
    return detached(() =>
      callback ? super.connect(callback) : super.connect(),
    );
  }

  // pg declares seven forms of this method, and all pass through unchanged.
  override query(...args: unknown[]): never {
    const text = fieldOf(args[0], 'text') ?? args[0];
    if (typeof text === 'string' && ASKS_FOR_READ_ONLY.test(text))
      this.askedForReadOnly = true;
    // oxlint-disable-next-line typescript/unbound-method -- it is applied to `this`
    return Reflect.apply(super.query, this, args) as never;
  }

  /**
   * Stops the running statement before it closes the socket. The server would not notice the closed
   * socket by itself, and the statement would keep its locks and its place among the connections.
   */
  override end(): Promise<void>;
  override end(callback: (error: Error) => void): void;
  override end(callback?: (error: Error) => void): Promise<void> | void {
    const end = (): Promise<void> | void =>
      callback ? super.end(callback) : super.end();
    return isBusy(this) ? cancelStatement(this).then(end, end) : end();
  }

  /** Called by the pool when a user gives the connection back. */
  released(): void {
    this.askedForReadOnly = false;
  }

  /** Asks whether the server takes writes. If it does not, all connections to it are retired. */
  async isWritable(): Promise<boolean> {
    const { rows } = await super.query('show transaction_read_only');
    const writable = rows[0].transaction_read_only === 'off';
    if (!writable) this.retireAll();
    return writable;
  }

  /** Retires the connection once it is `MIN_LIFE_MS` old, which may be at once. */
  retire(): void {
    if (this.retiring) return;
    this.retiring = true;
    const retire = (): void => {
      this.retired = true;
      this.emit('retired');
    };
    const leftMs = this.openedAt + MIN_LIFE_MS - performance.now();
    detached(() => setTimeout(retire, Math.max(leftMs, 0)).unref());
  }

  private showsReadOnlyServer(error: Error): boolean {
    if (codeOf(error) === READ_ONLY) return !this.askedForReadOnly;
    return (
      codeOf(error) === NOT_SUPPORTED &&
      REPLICA_CHECKS.test(String(fieldOf(error, 'routine')))
    );
  }

  private retireAll(): void {
    for (const other of open) {
      if (
        other.host === this.host &&
        other.port === this.port &&
        other.database === this.database
      )
        other.retire();
    }
  }
}
