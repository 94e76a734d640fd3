import type { ClientSettings } from '../client-settings.js';

/** How one pool's connections are made. */
export type Link = ClientSettings['connection'] & {
  maxHeaderBytes: number;
  /** Connects directly, whatever proxy the environment names, since a proxy hides the address. */
  publicOnly: boolean;
};

/** The connection settings for the origins that a client's calls name. */
export function ownLink(settings: ClientSettings): Link {
  return {
    ...settings.connection,
    maxHeaderBytes: settings.maxReplyHeaderBytes,
    publicOnly: settings.origins === 'public',
  };
}

/**
 * The connection settings for other origins that redirects lead to. A client certificate is a
 * credential, so it is left out.
 */
export function redirectLink(settings: ClientSettings): Link {
  const link = ownLink(settings);
  return {
    ...link,
    tls: { ca: link.tls?.ca },
    publicOnly: link.publicOnly || settings.redirectOrigins === 'public',
  };
}
