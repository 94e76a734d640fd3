// lit-html, straight from node_modules. It writes every value as text, never as markup.
export { html, nothing, render } from './lib/lit-html/lit-html.js';
export { keyed } from './lib/lit-html/directives/keyed.js';
export { repeat } from './lib/lit-html/directives/repeat.js';
