import { ForbiddenException, Injectable, Logger } from '@nestjs/common';
import { CurrentCaller } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';

/**
 * Decides who reaches tasks that are not their own. An operator may read and change them, and a
 * viewer may only read them. Neither role is confined to the caller's tenant.
 */
@Injectable()
export class OperatorAccess {
  /** The operator's role, and the viewer's if there is one. */
  readonly readerRoles: readonly [string, ...string[]];
  private hasWarned = false;

  constructor(
    private readonly caller: CurrentCaller,
    private readonly settings: TaskSettings,
  ) {
    const { operatorRole, viewerRole } = settings;
    this.readerRoles = viewerRole ? [operatorRole, viewerRole] : [operatorRole];
  }

  /** Whether the current caller is an operator. */
  get mayAct(): boolean {
    return this.caller.hasRole(this.settings.operatorRole);
  }

  /** Whether the current caller is an operator or a viewer. */
  get mayRead(): boolean {
    return this.readerRoles.some((role) => this.caller.hasRole(role));
  }

  /**
   * Throws a 403 unless the current caller may do this to other callers' tasks. Pass the `task` if
   * the request concerns only one. Otherwise the request counts as reaching every tenant.
   */
  require(to: 'read' | 'act', task?: { caller: { tenant?: string } }): void {
    if (to === 'act') this.caller.requireRole(this.settings.operatorRole);
    else if (!this.mayRead)
      throw new ForbiddenException(
        `This needs the role "${this.readerRoles.join('" or "')}".`,
      );
    const { tenant } = this.caller;
    if (tenant !== undefined && tenant !== task?.caller.tenant) this.warnOnce();
  }

  /** In many applications `admin` means the admin of one tenant, who was never meant to get here. */
  private warnOnce(): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    const { subject, tenant } = this.caller;
    const role = this.readerRoles.find((each) => this.caller.hasRole(each));
    new Logger('Auth').warn(
      `The caller "${subject}" belongs to the tenant "${tenant}", but the role "${role}" reaches every tenant's tasks. ` +
        'If your customers can have that role, set OPERATOR_ROLE and VIEWER_ROLE ' +
        "(BackgroundTaskModule's operatorRole and viewerRole) to roles that only your own staff have. This is logged once.",
    );
  }
}
