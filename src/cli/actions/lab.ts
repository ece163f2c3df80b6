/** `pintosfs lab`: puts the lessons into the page that `scripts/bundle.js` has built. */
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { fs } from "../../host/fs.js";
import { refuseIfInUse } from "../../host/image/gate.js";
import { isSameStore } from "../../host/image/store.js";
import { packagePath, readPackageFile } from "../../host/package-file.js";
import { parseLesson } from "../../web/lab/lesson.js";
import { warn } from "../output.js";

const LESSONS = "dist/web/lab/lessons";
const MAX_LESSON_BYTES = 64 * 1024;

function naming<T>(action: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    const code = errnoOf(error);
    throw code ? new FsError(code, `cannot ${action}: ${reasonOf(error)}`) : error;
  }
}

/** Reads in a loop, since a lesson may come through a pipe, and never more than the limit. */
function readLesson(file: string): string {
  const bytes = Buffer.alloc(MAX_LESSON_BYTES + 1);
  const descriptor = fs.openSync(file, "r");
  let length = 0;
  try {
    for (let got = -1; got !== 0 && length < bytes.length; length += got)
      got = fs.readSync(descriptor, bytes, length, bytes.length - length, null);
  } finally {
    fs.closeSync(descriptor);
  }
  if (length > MAX_LESSON_BYTES)
    throw new FsError("EFBIG", "it is over 64 KiB; a lesson is a short text file");
  const text = bytes.toString("utf8", 0, length);
  if (/[\0\ufffd]/.test(text))
    throw new FsError("EINVAL", "it is not UTF-8 text; save it as plain text in UTF-8");
  parseLesson(text);
  return text;
}

export async function lab({ output, lesson = [] }: { output: string; lesson?: string[] }) {
  const names = fs.readdirSync(packagePath(LESSONS)).sort();
  const texts = names.map((name) => readPackageFile(`${LESSONS}/${name}`));
  for (const file of lesson) {
    texts.push(naming(`use the lesson ${file}`, () => readLesson(file)));
    if (isSameStore(file, output))
      throw new FsError("EINVAL", `${output} is the lesson itself; name another file for -o`);
  }
  await refuseIfInUse(output);
  // With no `<`, a lesson cannot close the element that holds it.
  const json = JSON.stringify(texts).replaceAll("<", "\\u003c");
  const page = readPackageFile("dist/web/pages/lab.html").replace(
    "<!-- lessons -->",
    () => `<script type="application/json" id="lessons">${json}</script>`,
  );
  naming(`write ${output}`, () => fs.writeFileSync(output, page));
  warn(`wrote ${output}, with ${texts.length} lessons; open it in a browser`);
}
