import assert from "node:assert/strict";
import fc from "fast-check";
import { linesOf, Model, operationsArbitrary, perform } from "../support/model.js";
import { MIB, SCALE, SEED, testEachProfile } from "../support/test.js";
import { closeAndCheck, newVolume, open } from "../support/volumes.js";

testEachProfile(
  "random operations agree with a model, through a 64-block cache",
  async (t, profile) => {
    t.diagnostic(`seed ${SEED}`);
    const shape =
      profile === "pintos"
        ? { blockSize: 512, farBlocks: 600 }
        : { blockSize: 4096, farBlocks: 1000 };
    const property = fc.asyncProperty(
      operationsArbitrary({ ...shape, maxBlocks: 150, length: 200 }),
      async (operations) => {
        const first = await newVolume(profile, 64 * MIB);
        first.device.isInHostMemory = operations.length % 2 === 1;
        const model = new Model();
        const held = [];
        for (const operation of operations) {
          const bound = model.bind(operation);
          if (bound)
            assert.equal(
              await perform(first.fs, bound, held),
              model.apply(bound),
              JSON.stringify(bound),
            );
        }
        assert.equal(await linesOf(first.fs), model.lines());
        await closeAndCheck(first);

        const again = await open(first.device);
        assert.equal(await linesOf(again.fs), model.lines());
        for (const name of await again.fs.readdir("/"))
          await again.fs.rm(name, { recursive: true });
        const { blocks, bfree } = await again.fs.statfs("/");
        assert.equal(bfree, blocks);
        await closeAndCheck(again);
      },
    );
    await fc.assert(property, { seed: SEED, numRuns: 15 * SCALE, endOnFailure: true });
  },
);
