openapi: 3.0.3
info: { title: Files, version: '1' }
paths:
  /files:
    get:
      parameters:
        - name: filter
          in: query
          required: true
          style: deepObject
          explode: true
          schema:
            type: object
            required: [owner]
            properties: { owner: { type: string, enum: [a b] } }
        - name: kinds
          in: query
          required: true
          explode: false
          schema:
            {
              type: array,
              minItems: 2,
              items: { type: string, enum: [image, text] },
            }
        - {
            name: X-Page,
            in: header,
            required: true,
            schema: { type: integer, minimum: 1 },
          }
      responses:
        '200':
          description: The files
          content:
            application/vnd.files+json:
              schema:
                { type: array, items: { $ref: '#/components/schemas/File' } }
              example: [{ name: a.png }]
    post:
      requestBody:
        required: true
        content:
          multipart/form-data:
            schema:
              type: object
              required: [name, file]
              properties:
                name: { type: string, enum: [a.png] }
                file: { type: string, format: binary }
      responses:
        '201': { $ref: '#/components/responses/File' }
  /files/{path}:
    parameters:
      - { name: path, in: path, required: true, schema: { type: string } }
    get:
      responses:
        '200':
          description: Its content
          content:
            image/png:
              schema: { type: string, format: binary }
              example: PNG
        '404':
          description: No such file
          content:
            application/json:
              schema:
                type: object
                required: [nearest]
                properties: { nearest: { type: string } }
              example: { nearest: b.png }
        default:
          description: Any other failure
          content:
            application/problem+json:
              schema:
                type: object
                required: [title]
                properties: { title: { type: string } }
    put:
      requestBody:
        required: true
        content:
          application/octet-stream:
            schema: { type: string, format: binary }
      responses:
        '204': { description: Stored }
    patch:
      requestBody:
        required: true
        content:
          application/merge-patch+json:
            schema: { $ref: '#/components/schemas/File' }
      responses:
        '200': { $ref: '#/components/responses/File' }
  /shares:
    post:
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [to, days]
              properties:
                to: { type: string, format: email }
                days: { type: integer, minimum: 1 }
      responses:
        '201':
          description: The share's code
          content:
            text/plain: { schema: { type: string }, example: abc }
components:
  responses:
    File:
      description: The file
      content:
        application/json:
          schema: { $ref: '#/components/schemas/File' }
          example: { name: a.png }
  schemas:
    File:
      type: object
      required: [name]
      properties: { name: { type: string } }
