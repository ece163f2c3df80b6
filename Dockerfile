# docker build -t pintosfs .
# docker run --rm -it --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined \
#   -v "$PWD:/work" pintosfs
#
# Only mounting needs the device, the capability and (where it is on) AppArmor's leave.

FROM node:20-bookworm-slim AS build
WORKDIR /opt/pintosfs
COPY . .
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:20-bookworm-slim
RUN apt-get update \
  && apt-get install -y --no-install-recommends fuse3 \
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
