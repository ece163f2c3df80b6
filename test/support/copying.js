/** Our `cp` and `mv` without a process of their own, for tests that run many or step into one. */
import { mock } from "node:test";
import { copyOrMove } from "../../dist/cli/actions/transfer.js";
import { complain } from "../../dist/cli/output.js";

export async function copyInProcess(operands, { isMove = false, ...flags } = {}) {
  const statusOfTests = process.exitCode;
  process.exitCode = 0;
  let stderr = "";
  const writing = mock.method(process.stderr, "write", (text) => {
    stderr += text;
  });
  try {
    await copyOrMove(operands, flags, isMove).catch(complain);
    return { status: process.exitCode, stderr };
  } finally {
    writing.mock.restore();
    process.exitCode = statusOfTests;
  }
}
