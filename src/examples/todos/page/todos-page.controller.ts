import { Controller, Get, Res } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import type { Response } from 'express';
import { fileURLToPath } from 'node:url';

/** `assets` in nest-cli.json copies the folder into `dist`. */
const root = fileURLToPath(new URL('public', import.meta.url));

/** The example's page. It is not public, so a browser asks for an API key once, as it opens. */
@ApiExcludeController()
@Controller()
export class TodosPageController {
  @Get()
  page(@Res() response: Response): void {
    response.sendFile('index.html', { root });
  }

  @Get('todos.css')
  styles(@Res() response: Response): void {
    response.sendFile('todos.css', { root });
  }

  @Get('todos.js')
  script(@Res() response: Response): void {
    response.sendFile('todos.js', { root });
  }
}
