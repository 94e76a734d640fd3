import { HttpRateLimitedError } from '../http-client.errors.js';
import type {
  HttpHandler,
  HttpNext,
  HttpRequest,
  HttpResponse,
} from '../http-handler.js';
import { heldBack } from '../resilience/outcome.js';
import { Slots } from './slots.js';

/** Lets `max` calls run at once and `queue` more wait, so a slow upstream cannot take all memory. */
export class ConcurrencyLimit implements HttpHandler {
  private readonly slots: Slots;

  constructor(private readonly limits: { max: number; queue: number }) {
    this.slots = new Slots(limits.max);
  }

  async handle(request: HttpRequest, next: HttpNext): Promise<HttpResponse> {
    if (!this.slots.tryTake()) await this.waitForSlot(request);
    try {
      return await next(request);
    } finally {
      this.slots.release();
    }
  }

  private waitForSlot({ call, cancellation }: HttpRequest): Promise<void> {
    const { max, queue } = this.limits;
    if (this.slots.waiting < queue) return this.slots.wait(cancellation);
    throw new HttpRateLimitedError(
      call,
      `was not sent: ${max} calls are running and ${queue} are waiting`,
      heldBack(call),
    );
  }
}
