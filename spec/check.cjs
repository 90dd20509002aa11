// Run by ./check.
const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { TypeScriptGenerator } = require("@asyncapi/modelina");
const { Parser, DiagnosticSeverity } = require("@asyncapi/parser");

async function check(text) {
  const { document, diagnostics } = await new Parser().parse(text);
  const faults = diagnostics.filter((each) => each.severity <= DiagnosticSeverity.Warning);
  assert.deepEqual(faults.map(({ code, message, path }) => `${path.join(".")}: ${message} (${code})`), []);

  const types = (await new TypeScriptGenerator().generate(text)).filter((each) => each.result);
  const names = types.map((each) => each.modelName.replace(/^Reserved/, ""));
  const schemas = Object.keys(document.json().components.schemas).filter((name) => !name.endsWith("Headers"));
  assert.deepEqual(schemas.filter((name) => !names.includes(name)), [], "Modelina makes no type of these");
  assert.deepEqual(names.filter((name, place) => names.indexOf(name) !== place), [], "Modelina makes these twice");
  const unnamed = types.filter((each) => /anonym/i.test(each.result));
  assert.deepEqual(unnamed.map((each) => each.result), [], "Modelina finds no name for these");

  const operations = document.operations().length;
  console.log(`valid AsyncAPI ${document.version()}, with ${operations} operations and ${names.length} named types`);
}

check(readFileSync(process.argv[2], "utf8"));
