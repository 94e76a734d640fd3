import { describeFaults, isSchema, type Checked } from '../../common/index.js';
import type { ResponseShape } from '../call.types.js';
import type { HttpRequest, HttpResponse } from '../http-handler.js';
import { invalidReply } from './read-reply.js';
import { toInstance } from './to-instance.js';
import { toOutput } from './to-output.js';

/**
 * Validates parsed JSON against the class or schema in `shape`, and returns the instance or the
 * schema's output. A schema may be asynchronous, so for a schema the result is a promise.
 */
export function checkShape(
  request: HttpRequest,
  response: HttpResponse,
  data: unknown,
  shape?: ResponseShape,
): unknown {
  if (shape === undefined || typeof shape === 'string') return data;
  const accept = ({ value, faults }: Checked<unknown>, where = ''): unknown => {
    if (faults.length === 0) return value;
    const placed = faults.map(({ field, message }) => ({
      field,
      message: where + message,
    }));
    throw invalidReply(request, response, describeFaults(placed));
  };
  if (isSchema(shape)) return toOutput(shape, data).then(accept);
  if (typeof shape === 'function') return accept(toInstance(shape, data));

  const [model] = shape;
  if (!Array.isArray(data)) {
    const of = isSchema(model) ? '' : ` of ${model.name}`;
    throw invalidReply(request, response, `expected an array${of}`);
  }
  const acceptItem = (item: Checked<unknown>, index: number): unknown =>
    accept(item, `item ${index}: `);
  return isSchema(model)
    ? Promise.all(data.map((item) => toOutput(model, item))).then((items) =>
        items.map(acceptItem),
      )
    : data.map((item, index) => acceptItem(toInstance(model, item), index));
}
