// Runs each guard and interceptor as a `Step`, which returns the request to its own ambient state if
// the guard or interceptor continues from another request's callback. "Enhancer" is Nest's word for
// these. Pipes need no step: Nest awaits each pipe, and an `await` always returns to the state in which
// it began.
import type { CallHandler, CanActivate, NestInterceptor } from '@nestjs/common';
import {
  isObservable,
  lastValueFrom,
  Observable,
  Subscriber,
  throwError,
} from 'rxjs';
import type { ScopeState } from './ambient.js';
import { endStep } from './sign-in.js';
import { Step } from './step.js';

type Verdict = ReturnType<CanActivate['canActivate']>;

export function guardAsStep(
  guard: CanActivate,
  scope: ScopeState,
): CanActivate {
  return {
    canActivate(context) {
      const step = new Step(scope);
      const end = (admitted: boolean): boolean => {
        const refusal = endStep(step);
        if (refusal) throw refusal;
        return admitted;
      };
      return step.run(() => {
        const verdict = guard.canActivate(context);
        return typeof verdict === 'boolean'
          ? end(verdict)
          : settled(verdict).then(end);
      });
    },
  };
}

/** A guard may answer with a promise, an Observable or a promise of an Observable. */
async function settled(verdict: Verdict): Promise<boolean> {
  const value: Verdict = await verdict;
  return isObservable(value)
    ? lastValueFrom(value, { defaultValue: false })
    : value;
}

export function interceptorAsStep(
  interceptor: NestInterceptor,
  scope: ScopeState,
): NestInterceptor {
  return {
    intercept(context, next) {
      const step = new Step(scope);
      const handle = (): Observable<unknown> => handleAfter(step, scope, next);
      return step.run(() => interceptor.intercept(context, { handle }));
    },
  };
}

/** Nest runs the rest of the request in the state in which `next.handle()` was called. */
function handleAfter(
  step: Step,
  scope: ScopeState,
  next: CallHandler,
): Observable<unknown> {
  const refusal = endStep(step);
  if (refusal) return throwError(() => refusal);
  return step.resume(() => {
    const rest = new Step(scope);
    return rest.run(() => emittingIn(rest, next.handle()));
  });
}

/**
 * Passes on what `source` emits from within `step`. An Observable runs its subscribers' operators as
 * whoever emits, which may be a callback of another request.
 */
export function emittingIn<T>(
  step: Step,
  source: Observable<T>,
): Observable<T> {
  return new Observable((subscriber) =>
    source.subscribe(new StepSubscriber(step, subscriber)),
  );
}

/**
 * Forwards each event within `step`. It extends `Subscriber` because, with a plain observer, rxjs would
 * report an error thrown by a teardown as uncaught. This way the error reaches Nest.
 */
class StepSubscriber<T> extends Subscriber<T> {
  constructor(
    private readonly step: Step,
    destination: Subscriber<T>,
  ) {
    super(destination);
  }

  override next(value: T): void {
    this.step.reenter(() => super.next(value));
  }

  override error(error: unknown): void {
    this.step.reenter(() => super.error(error));
  }

  override complete(): void {
    this.step.reenter(() => super.complete());
  }
}
