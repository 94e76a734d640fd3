import { parse } from 'pg-connection-string';
import { codeOf, fieldOf, messageOf } from '../common/index.js';
import { severalHostsFault } from '../database/index.js';
import { cutsPassword, WELL_FORMED_URL } from './setting.decorators.js';

/** pg does not refuse other text: it takes it as the name of a database on a host called "base". */
const URL_OR_SOCKET = /^([a-z][\w+.-]*:\/\/|socket:|\/)/i;
/**
 * The schemes of other kinds of server. pg ignores the scheme, and would try to speak PostgreSQL's
 * protocol to them.
 */
const OTHER_SERVER = /^(mysql|mariadb|mssql|mongodb|redis|sqlite|file|http)/i;

/** Why pg could not use a connection string. Each fault completes "NAME ...", without the value. */
export function databaseUrlFaults(url: string): string[] {
  if (!URL_OR_SOCKET.test(url) || OTHER_SERVER.test(url))
    return ['must be a URL that starts with postgres:// or postgresql://'];
  if (cutsPassword(url)) return [`must be ${WELL_FORMED_URL}`];
  const severalHosts = severalHostsFault(url);
  if (severalHosts) return [severalHosts];
  try {
    parse(url);
    return [];
  } catch (error) {
    if (fieldOf(error, 'syscall'))
      return [
        `names a certificate or key file that cannot be read (${codeOf(error)})`,
      ];
    // pg's own objections are plain errors with a fixed text.
    return fieldOf(error, 'name') === 'Error'
      ? [`is refused by pg: ${messageOf(error)}`]
      : [`must be ${WELL_FORMED_URL}`];
  }
}
