import type { INestApplication } from '@nestjs/common';
import {
  DocumentBuilder,
  getSchemaPath,
  SwaggerModule,
  type OpenAPIObject,
  type OperationObject,
} from '@nestjs/swagger';
import { ACCESS_EXTENSION, type Access } from '../auth/index.js';
import { ProblemDetails } from './problem-details.js';
import { WebConfig } from './web.options.js';

type Operation = OperationObject & { [ACCESS_EXTENSION]?: Access };

/** Serves the Swagger UI at /docs and the document at /openapi.json, built when first asked for. */
export function serveOpenApi(app: INestApplication): void {
  SwaggerModule.setup('docs', app, () => createOpenApiDocument(app), {
    jsonDocumentUrl: 'openapi.json',
    raw: ['json'],
    // By default the UI shows a badge from a validator on the internet.
    swaggerOptions: { validatorUrl: null },
  });
}

/** The controllers' own descriptions, plus the credentials and errors that all routes share. */
export function createOpenApiDocument(app: INestApplication): OpenAPIObject {
  const { name, options } = app.get(WebConfig);
  const base = new DocumentBuilder()
    .setTitle(name)
    .setDescription('Errors are RFC 9457 `application/problem+json`.')
    .setVersion('1')
    .addApiKey({ type: 'apiKey', in: 'header', name: 'X-API-Key' }, 'apiKey')
    .addBearerAuth({ type: 'http', description: 'A JWT or an API key' })
    .addBasicAuth({ type: 'http', description: 'The password is an API key' });
  options.openApi?.(base);
  const document = SwaggerModule.createDocument(app, base.build(), {
    extraModels: [ProblemDetails],
  });
  for (const path of Object.values(document.paths)) {
    for (const operation of Object.values(path)) complete(operation);
  }
  return document;
}

function complete(operation: Operation): void {
  const { responses, requestBody, parameters = [] } = operation;
  const access = operation[ACCESS_EXTENSION] ?? [];
  const closed = access !== 'public';
  const roles = closed ? access.join('" or "') : '';
  operation.security = closed
    ? [{ apiKey: [] }, { bearer: [] }, { basic: [] }]
    : [];

  const shared = {
    400: (requestBody || parameters.length > 0) && 'The request is not valid',
    401: closed && 'The credentials are missing or wrong',
    403: roles && `The caller lacks the role "${roles}"`,
    404: parameters.some((p) => 'in' in p && p.in === 'path') && 'Not found',
    413: requestBody && 'The body is too large',
    415: requestBody && 'The body has another Content-Type',
    429: 'A limit is used up; see Retry-After',
    503: 'Unavailable for now; see Retry-After',
    default: 'Any other error',
  };
  for (const [status, description] of Object.entries(shared)) {
    if (description) responses[status] ??= { description };
  }
  for (const [status, response] of Object.entries(responses)) {
    if (/^[123]/.test(status) || !response || '$ref' in response) continue;
    response.content ??= {
      'application/problem+json': {
        schema: { $ref: getSchemaPath(ProblemDetails) },
      },
    };
  }
}
