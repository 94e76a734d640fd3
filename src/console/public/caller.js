// Who is signed in. The server checks every action itself, so this only decides what the page offers.
import { get } from './api.js';
import { nothing } from './lit.js';

/** `{ subject, mayAct }`, once the server has answered. */
export let caller;

export async function loadCaller() {
  caller ??= await get('/v1/console/caller');
}

/** Wraps each control that changes something, so that a viewer does not see it. */
export const forOperators = (control) => (caller?.mayAct ? control : nothing);
