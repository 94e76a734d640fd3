// Deletes the examples and their tests, and takes what they export out of AppModule.
import { readFileSync, rmSync } from 'node:fs';
import { saveAll } from './source-files.js';

const path = 'src/app.module.ts';
const examples = /^import \{([^}]*)\} from '\.\/examples\/index\.js';\r?\n/m;

let text = readFileSync(path, 'utf8');
const names = examples.exec(text)?.[1].match(/\w+/g) ?? [];
text = text.replace(examples, '');
for (const name of names)
  text = text.replace(new RegExp(`\\s*\\b${name}\\b,?`, 'g'), '');
await saveAll(new Map([[path, text]]));

for (const folder of ['src/examples', 'test/examples']) {
  rmSync(folder, { recursive: true, force: true });
  console.log('Removed', folder);
}
