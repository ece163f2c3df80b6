/**
 * Fails if a thread is made and never run. Calling a generator does nothing by itself, so a call
 * that lacks its `yield*` would be skipped in silence, and neither the compiler nor the linter
 * minds.
 */
import ts from "typescript";

const { config } = ts.readConfigFile("tsconfig.json", ts.sys.readFile);
const { options, fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, ".");
const files = process.argv.length > 2 ? process.argv.slice(2) : fileNames;
const program = ts.createProgram(files, { ...options, rootDir: undefined, noEmit: true });
const checker = program.getTypeChecker();

function isThread(type) {
  if (type?.isUnion()) return type.types.some(isThread);
  return (
    type?.symbol?.name === "Generator" &&
    /^(Wait|never)$/.test(checker.typeToString(checker.getTypeArguments(type)[0]).split(" | ")[0])
  );
}

/** It is run, or handed to something that expects a thread. */
function isUsed(node) {
  const { parent } = node;
  const passesOn =
    ts.isParenthesizedExpression(parent) ||
    ts.isAsExpression(parent) ||
    (ts.isConditionalExpression(parent) && parent.condition !== node);
  if (passesOn) return isUsed(parent);
  if (ts.isYieldExpression(parent)) return parent.asteriskToken !== undefined;
  if (ts.isVariableDeclaration(parent))
    return usesOf(parent).length > 0 && usesOf(parent).every(isUsed);
  if (ts.isReturnStatement(parent) || ts.isArrowFunction(parent)) {
    const owner = ts.findAncestor(parent, ts.isFunctionLike);
    const expected = checker.getContextualType(owner)?.getCallSignatures()[0]?.getReturnType();
    const isDropped = expected && expected.flags & ts.TypeFlags.Void;
    return (
      !owner.asteriskToken &&
      !(ts.getCombinedModifierFlags(owner) & ts.ModifierFlags.Async) &&
      !isDropped
    );
  }
  return (
    ts.isCallExpression(parent) &&
    parent.expression !== node &&
    isThread(checker.getContextualType(node))
  );
}

function usesOf({ name, parent }) {
  const symbol = checker.getSymbolAtLocation(name);
  return nodesIn(parent.parent.parent).filter(
    (node) =>
      node !== name && ts.isIdentifier(node) && checker.getSymbolAtLocation(node) === symbol,
  );
}

function nodesIn(node, found = []) {
  found.push(node);
  ts.forEachChild(node, (child) => void nodesIn(child, found));
  return found;
}

for (const file of files.map((name) => program.getSourceFile(name))) {
  for (const call of nodesIn(file).filter(ts.isCallExpression)) {
    if (!isThread(checker.getTypeAtLocation(call)) || isUsed(call)) continue;
    const { line } = file.getLineAndCharacterOfPosition(call.getStart());
    console.error(`${file.fileName}:${line + 1}: this thread is never run; put yield* before it`);
    process.exitCode = 1;
  }
}
