/** An image on a drive, the volume that is mounted from it, and the library's calls on that. */
import { descriptorCalls } from "../../api/fs/descriptor-calls.js";
import { directoryCalls } from "../../api/fs/directory-calls.js";
import { pathCalls } from "../../api/fs/path-calls.js";
import { type Call, Session } from "../../api/session.js";
import { snapshotCalls } from "../../api/snapshots.js";
import { Volume } from "../../core/volume.js";
import { FsError } from "../../device/errors.js";
import { timeFromMs } from "../../encoding/time.js";
import type { Environment } from "../../format/environment.js";
import { ROOT_INODE } from "../../format/layout.js";
import { PROFILES } from "../../format/profiles.js";
import { readSuperblock } from "../../format/superblock.js";
import type { Thread } from "../../threads/thread.js";
import { wallNow } from "../../threads/timers.js";
import { formatVolume } from "../../tools/mkfs.js";
import { BROWSER_ENVIRONMENT } from "../environment.js";
import { MemoryImage } from "../memory-image.js";
import { BROWSER_PLATFORM as platform } from "../platform.js";
import { Drive } from "./drive.js";
import { noCounts, Recorder } from "./recorder.js";
import { LabScheduler, runAside, seeded } from "./scheduler.js";
import { Viewer } from "./viewer.js";
import { watchWalks } from "./walk.js";

const { pintos } = PROFILES;

/** Its time never stands still: whether a read moves an access time must not hang on speed. */
function repeatableEnvironment(): Environment {
  const below = seeded(1);
  let ms = 0;
  return {
    ...BROWSER_ENVIRONMENT,
    now() {
      ms = Math.max(ms + 0.01, wallNow());
      return timeFromMs(ms);
    },
    random: (size) => Buffer.from(Array.from({ length: size }, () => below(256))),
    // The command that meets a failure reports it.
    report() {},
  };
}

function mountOf(volume: Volume, recorder: Recorder, beforeWalk: () => void) {
  const session = new Session(volume);
  return {
    volume,
    anchors: session.anchors,
    calls: {
      ...pathCalls(platform, volume),
      ...directoryCalls(platform),
      ...snapshotCalls(platform, session),
      ...descriptorCalls(platform, session, { isAbortable: false }),
    },
    Walk: watchWalks(volume, (lookup) => recorder.seeLookup(lookup), beforeWalk),
    /** From the numbers that `open` prints to the library's descriptors. */
    descriptors: new Map<number, number>(),
    workingDirectory: session.anchors.add(ROOT_INODE),
  };
}

export type Mount = ReturnType<typeof mountOf>;

export class Machine {
  readonly environment = repeatableEnvironment();
  readonly scheduler = new LabScheduler();
  readonly recorder = new Recorder();
  readonly image: MemoryImage;
  readonly drive: Drive;
  /** Of the volume that was mounted last, even if it cannot be mounted now. */
  viewer!: Viewer;
  /** It may throw, which ends the call as safely as a missing name would. */
  beforeWalk = () => {};
  private current: Mount | undefined;

  constructor(image?: MemoryImage) {
    this.image = image ?? new MemoryImage(pintos.defaultSize);
    const plan = { profile: pintos, size: this.image.size };
    if (!image) runAside(formatVolume(this.image, plan, this.environment));
    const delay = () => this.scheduler.waitForDisk();
    this.drive = new Drive(this.image, delay, this.recorder.seeTransfer);
    this.recorder.isMuted = () => this.drive.writesLeft <= 0;
    this.mount();
    this.recorder.totals = noCounts();
  }

  get isMounted(): boolean {
    return this.current !== undefined;
  }

  get mounted(): Mount {
    if (this.current) return this.current;
    throw new FsError("ENODEV", "the volume is damaged and not mounted; run `fsck --repair`");
  }

  get directory(): string {
    return this.current ? this.recorder.pathOf(this.current.workingDirectory.number) : "/";
  }

  /** Whatever its profile, a volume gets as many slots as the page can draw. */
  mount(): void {
    const { scheduler, environment, image, drive } = this;
    const { blockSize } = runAside(
      readSuperblock(
        new Drive(
          image,
          function* () {},
          () => {},
        ),
      ),
    );
    const options = { environment, commitIntervalMs: 0, cacheSize: pintos.cacheBlocks * blockSize };
    const volume = this.run(Volume.openUnder(scheduler, drive, options));
    this.viewer = new Viewer(volume, image, drive);
    this.recorder.attach(this.viewer);
    this.current = mountOf(volume, this.recorder, () => this.beforeWalk());
  }

  /** A volume that has failed cannot be closed cleanly, and is left as a crash would leave it. */
  unmount(): void {
    const volume = this.current?.volume;
    try {
      volume?.releaseAll();
      if (volume) this.run(volume.close());
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
    } finally {
      this.abandon();
    }
  }

  /** Forgets all that is in memory. */
  abandon(): void {
    this.current = undefined;
    this.recorder.detach();
  }

  perform<T>(call: Call<T>): Thread<T> {
    const { Walk, workingDirectory } = this.mounted;
    // A walk holds the directory that it starts in, which would stand in the way of a restore.
    return new Walk(call.runsAlone ? ROOT_INODE : workingDirectory.number).during(call.run);
  }

  run<T>(thread: Thread<T>): T {
    return this.scheduler.runNow({ name: "the command" }, thread);
  }
}
