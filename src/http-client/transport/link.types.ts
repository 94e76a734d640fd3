import type { ClientSettings } from '../client-settings.js';

/** How one pool's connections are made. */
export type Link = ClientSettings['connection'] & {
  maxHeaderBytes: number;
};
