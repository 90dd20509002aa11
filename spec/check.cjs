// Run by ./check. A warning fails too.
const { readFileSync } = require("node:fs");
const { Parser, DiagnosticSeverity } = require("@asyncapi/parser");

new Parser().parse(readFileSync(process.argv[2], "utf8")).then(({ document, diagnostics }) => {
  const faults = diagnostics.filter((each) => each.severity <= DiagnosticSeverity.Warning);
  for (const { code, message, path } of faults) console.error(`${path.join(".")}: ${message} (${code})`);
  if (!document || faults.length) process.exit(1);
  console.log(`valid AsyncAPI ${document.version()}, with ${document.operations().length} operations`);
});
