const SECTIONS =
  /^## (A project of your own|Adding a recipe|Before you start|Promises to users|What CI runs|Make it yours|Remove only the examples|The example's settings|Upgrading from the first release)\n[^]*?(?=^## |(?![^]))/gm;
const GONE =
  /\((docs\/)?(chaos|package|performance|upgrading)\.md|`(recipes\/|examples\/|upgrade\/|\.ci\/(project|scratch))|npm run (bench|chaos|new|update-starter|test:(interop|recipes|upgrade))|The example's/;

/** A page without the sections, rows, items and sentences that speak of what is removed. */
export function withoutStarter(page) {
  return page
    .replace(SECTIONS, '')
    .split('\n')
    .flatMap((line) => {
      if (!GONE.test(line)) return line;
      const sentences = line.split(/(?<=\.) (?=[A-Z`[])/);
      const isAboutIt = line.startsWith('|') || GONE.test(sentences[0]);
      return isAboutIt
        ? []
        : sentences.filter((each) => !GONE.test(each)).join(' ');
    })
    .join('\n');
}
