# docker build -t pintosfs .
# docker run --rm -it --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined \
#   -v "$PWD:/work" pintosfs
#
# The flags --device, --cap-add and --security-opt are needed only for mounting.

# Any Debian with npm, and Node in /usr/local/bin, will serve.
ARG BASE=node:24-bookworm-slim

FROM $BASE AS build
WORKDIR /opt/pintosfs
COPY . .
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM $BASE
RUN apt-get update \
  && apt-get install -y --no-install-recommends fuse3 xz-utils zstd bzip2 \
  && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/pintosfs /opt/pintosfs
RUN for name in pintosfs mkfs.pintosfs fsck.pintosfs; do \
    ln -s "/opt/pintosfs/bin/$name.cjs" "/usr/local/bin/$name"; \
  done \
  && ln -s fsck.pintosfs /usr/local/bin/fsck.fuse.pintosfs
# mount(8) passes no PATH on, and then only /usr/bin is searched for node.
RUN ln -s /usr/local/bin/node /usr/bin/node
WORKDIR /work
CMD ["bash"]
