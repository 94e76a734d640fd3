import { setMaxListeners } from 'node:events';

type Listener = (reason: unknown) => void;

/**
 * An `AbortController` that makes its `AbortSignal` only when somebody asks for it. Every request,
 * task and call has one, and real signals are slow to make on Node 20.
 */
export class Cancellation {
  cancelled = false;
  reason: unknown;
  private listeners?: Set<Listener>;
  private controller?: AbortController;

  get signal(): AbortSignal {
    if (!this.controller) {
      const controller = (this.controller = new AbortController());
      setMaxListeners(0, controller.signal);
      this.subscribe((reason) => controller.abort(reason));
    }
    return this.controller.signal;
  }

  /** Cancels, and tells the listeners. Later calls do nothing. */
  cancel(reason: unknown): void {
    if (this.cancelled) return;
    this.cancelled = true;
    this.reason = reason;
    this.listeners?.forEach((listener) => listener(reason));
    this.listeners = undefined;
  }

  /** Calls `listener` on cancellation, at once if that has happened. Returns a function that unsubscribes. */
  subscribe(listener: Listener): () => void {
    if (this.cancelled) listener(this.reason);
    else (this.listeners ??= new Set()).add(listener);
    return () => void this.listeners?.delete(listener);
  }

  /** Cancels this when `source` is cancelled. Returns a function that stops following `source`. */
  follow(source: Cancellation | AbortSignal): () => void {
    if (source instanceof Cancellation) {
      return source.subscribe((reason) => this.cancel(reason));
    }
    const listener = (): void => this.cancel(source.reason);
    if (source.aborted) listener();
    setMaxListeners(0, source);
    source.addEventListener('abort', listener);
    return () => source.removeEventListener('abort', listener);
  }

  throwIfCancelled(): void {
    if (this.cancelled) throw this.reason;
  }

  /** Waits for `ms`, or until cancellation if that comes first. Never rejects. */
  pause(ms: number): Promise<void> {
    if (this.cancelled) return Promise.resolve();
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        unsubscribe();
        resolve();
      };
      const timer = setTimeout(finish, ms);
      const unsubscribe = this.subscribe(finish);
    });
  }
}
