/** `npm run test:ceph`: two machines on one RBD image, of a Ceph cluster that runs on loopback. */
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import { mountTest, run, start, unmountAfter, until } from "../support/mounts.js";
import { killAndTakeOver, pauseAndTakeOver, succeeds } from "../support/stores.js";
import { scratch } from "../support/test.js";

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** One monitor, and one OSD that keeps its objects in memory. Returns the flags that name it. */
async function startCluster(t) {
  const home = scratch(t);
  const [id, monitor] = [randomUUID(), `v2:127.0.0.1:${await freePort()}`];
  const settings = {
    fsid: id,
    mon_host: `[${monitor}]`,
    public_addr: "127.0.0.1",
    cluster_addr: "127.0.0.1",
    auth_cluster_required: "none",
    auth_service_required: "none",
    auth_client_required: "none",
    mon_allow_pool_size_one: true,
    mon_data_avail_crit: 0,
    osd_pool_default_size: 1,
    osd_crush_chooseleaf_type: 0,
    osd_objectstore: "memstore",
    osd_class_load_list: "*",
    mon_data: join(home, "mon"),
    osd_data: join(home, "osd"),
    run_dir: home,
    log_file: join(home, "$name.log"),
    mon_cluster_log_file: join(home, "cluster.log"),
    admin_socket: "",
    // A machine with a cache of its own would not see another's lease move.
    rbd_cache: false,
    rbd_default_features: 1,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  const cluster = ["-c", join(home, "ceph.conf")];
  fs.writeFileSync(cluster[1], `[global]\n${lines.join("")}`);
  const map = join(home, "monmap");
  run("monmaptool", ["--create", "--fsid", id, "--addv", "a", `[${monitor}]`, map]);
  run("ceph-mon", [...cluster, "--mkfs", "-i", "a", "--monmap", map]);
  start(t, "ceph-mon", [...cluster, "-f", "-i", "a", "--public-addrv", `[${monitor}]`]);
  run("ceph", [...cluster, "osd", "create"]);
  fs.mkdirSync(settings.osd_data);
  run("ceph-osd", [...cluster, "--mkfs", "-i", "0"]);
  start(t, "ceph-osd", [...cluster, "-f", "-i", "0"]);
  run("ceph", [...cluster, "osd", "pool", "create", "rbd", "8"]);
  return cluster;
}

for (const [name, scenario] of Object.entries({
  "another machine takes over from a writer killed under load": killAndTakeOver,
  "a writer that was paused through a takeover writes nothing more": pauseAndTakeOver,
})) {
  mountTest(`on Ceph RBD, ${name}`, async (t) => {
    const cluster = await startCluster(t);
    run("rbd", [...cluster, "create", "--size", "128M", "rbd/disk"]);
    const attach = async () => {
      const directory = scratch(t);
      start(t, "rbd-fuse", ["-f", ...cluster, "-p", "rbd", "-r", "disk", directory]);
      unmountAfter(t, directory);
      await until(() => mountOn(directory));
      return join(directory, "disk");
    };
    const [one, other] = [await attach(), await attach()];
    await succeeds("mkfs", one, "--from", import.meta.dirname);
    await scenario(t, one, other);
  });
}
