import { Controller, Get } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import { ForOperators, OperatorAccess } from '../background-task/index.js';
import { CurrentCaller } from '../scope/index.js';

export interface ConsoleCaller {
  subject: string | null;
  /** `false` for a viewer, to whom the page shows no button that acts. */
  mayAct: boolean;
}

/** Tells the console's page who is signed in. It is no part of the documented API. */
@ApiExcludeController()
@ForOperators()
@Controller('v1/console/caller')
export class CallerController {
  constructor(
    private readonly caller: CurrentCaller,
    private readonly access: OperatorAccess,
  ) {}

  @Get()
  get(): ConsoleCaller {
    return { subject: this.caller.subject ?? null, mayAct: this.access.mayAct };
  }
}
