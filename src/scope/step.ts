import { context } from '@opentelemetry/api';
import {
  ambient,
  withAmbient,
  type Ambient,
  type ScopeState,
} from './ambient.js';

let stepsMade = 0;
let running: Step | undefined;

/**
 * One middleware, guard, interceptor or handler at work on one request or message.
 *
 * The ambient state follows promises, but a callback from a pooled socket runs with the state of
 * whoever opened that socket. So a middleware that calls `next()` from such a callback would hand its
 * request on as another user. A step remembers the state in which it started, and `resume` returns to
 * that state whenever the code has strayed from it.
 */
export class Step {
  /** Whether the step has handed its request on. */
  ended = false;
  /** Undoes a sign-in that has just been made in this step. It is set only until the next microtask. */
  undoSignIn?: () => void;

  private readonly order = ++stepsMade;
  private readonly trace = context.active();
  private readonly state: Ambient;

  /**
   * `owner` is the scope of the request or message. The step keeps the present state if that belongs
   * to `owner`, since it may hold a transaction. Otherwise it starts from `fallback`.
   */
  constructor(
    private readonly owner: ScopeState,
    fallback: Ambient = { scope: owner },
  ) {
    const here = ambient();
    const belongs = here.scope === owner || Step.current()?.owner === owner;
    this.state = { ...(belongs ? here : fallback), step: this };
  }

  /** The step from which the running code descends. In a stray callback it is another request's. */
  static current(): Step | undefined {
    const { step } = ambient();
    return step instanceof Step ? step : undefined;
  }

  /** Whether the running code was called by `run` itself, and so cannot be a stray callback. */
  get isRunning(): boolean {
    return running === this;
  }

  /** Whether this step has already passed its request on, and `scope` is that request's scope. */
  hasLeft(scope?: ScopeState): boolean {
    return this.ended && scope === this.state.scope;
  }

  run<T>(work: () => T): T {
    const outer = running;
    // oxlint-disable-next-line typescript/no-this-alias -- it marks the step, and captures nothing
    running = this;
    try {
      return withAmbient(this.state, work);
    } finally {
      running = outer;
    }
  }

  /**
   * Whether the running code descends from this step. That is not so in a callback that has the state of
   * an earlier step, of another request, or of a scope or transaction that this step has opened and left.
   */
  encloses(): boolean {
    const { nested } = ambient();
    if (nested?.returned && nested !== this.state.nested) return false;
    const current = Step.current();
    return current?.owner === this.owner && current.order >= this.order;
  }

  /**
   * Runs what follows this step. State that the step has added on purpose is kept, such as a
   * transaction that it opened around `next()`.
   */
  resume<T>(work: () => T): T {
    return this.encloses() ? work() : this.reenter(work);
  }

  /** Runs `work` in the state, and under the trace, with which this step started. */
  reenter<T>(work: () => T): T {
    return context.with(this.trace, () => withAmbient(this.state, work));
  }
}
