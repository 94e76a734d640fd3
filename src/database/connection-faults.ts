import { codeOf, fieldOf, messageOf } from '../common/index.js';

/** Node's codes for a certificate whose issuer it does not trust. */
const UNTRUSTED = /SELF_SIGNED|^UNABLE_TO_(VERIFY_LEAF|GET_ISSUER)/;

/** The reason to refuse `url` if it lists several hosts. pg would read the list as one host name. */
export function severalHostsFault(url: string): string | undefined {
  const hosts = /^[^/]*\/\/(?:[^/?]*@)?([^/?@]*)(?:[/?]|$)/.exec(url)?.[1];
  if (!hosts?.includes(',') && !/[?&]host=[^&]*(,|%2C)/i.test(url))
    return undefined;
  return 'names several hosts, which pg cannot choose between. Give one address that always leads to the primary';
}

/** Why PostgreSQL could not be reached, with the fix where there is a usual one. */
export function explainConnectFailure(error: unknown): string {
  const code = codeOf(error) ?? '';
  // The message would quote the host, which may be a piece of a password that was not escaped.
  if (fieldOf(error, 'syscall') === 'getaddrinfo') return `getaddrinfo ${code}`;
  const unchecked =
    'or set sslmode=no-verify to encrypt without checking the server';
  if (UNTRUSTED.test(code)) {
    return (
      `${messageOf(error)}. Unlike psql, pg checks the certificate under sslmode=require. ` +
      `Add sslrootcert=<the file of your provider's CA> to the URL, ${unchecked}`
    );
  }
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return `${messageOf(error)}. Use the host name that the certificate has, ${unchecked}`;
  if (code === 'CERT_HAS_EXPIRED')
    return `${messageOf(error)}. Renew the server's certificate, ${unchecked}`;
  return messageOf(error);
}
