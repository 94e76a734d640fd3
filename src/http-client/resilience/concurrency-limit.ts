import { HttpRateLimitedError } from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { heldBack } from './outcome.js';

/** Lets `max` calls run at once and `queue` more wait, so a slow upstream cannot take all memory. */
export class ConcurrencyLimit implements HttpHandler {
  private running = 0;
  private readonly waiting = new Set<() => void>();

  constructor(private readonly limits: { max: number; queue: number }) {}

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    if (this.running < this.limits.max) this.running++;
    else await this.waitForTurn(request);
    try {
      return await next(request);
    } finally {
      // The turn passes straight on, so that a newcomer cannot overtake those who wait.
      const [first] = this.waiting;
      if (first) first();
      else this.running--;
    }
  }

  private waitForTurn({ call, cancellation }: HttpRequest): Promise<void> {
    const { max, queue } = this.limits;
    if (this.waiting.size >= queue) {
      throw new HttpRateLimitedError(
        call,
        `was not sent: ${max} calls are running and ${queue} are waiting`,
        heldBack(call),
      );
    }
    return new Promise((resolve, reject) => {
      const takeTurn = (): void => {
        this.waiting.delete(takeTurn);
        resolve();
      };
      this.waiting.add(takeTurn);
      cancellation.subscribe(
        (reason) => this.waiting.delete(takeTurn) && reject(reason),
      );
    });
  }
}
