# Bash completion for pintosfs. Source it, or link it as
# /usr/share/bash-completion/completions/pintosfs.
_pintosfs() {
  local word=${COMP_WORDS[COMP_CWORD]} choices=""
  case ${COMP_WORDS[COMP_CWORD - 1]} in
    --profile) choices="standard pintos" ;;
    --driver) choices="direct fuse-native" ;;
    --log-level) choices="debug info warn error silent" ;;
    -o | --options)
      choices="ro allow_other suid dev noexec noatime sync discard blkdev direct_io writeback_cache"
      ;;
  esac
  if [ "$COMP_CWORD" = 1 ]; then
    choices="mkfs mount umount stats trace info fsck undo resize trim inspect lab ls cat cp mv mkdir
      rm tar stat df du snapshot diff help --help --version"
  elif [[ $COMP_CWORD = 2 && ${COMP_WORDS[1]} = snapshot && $word != -* ]]; then
    choices="create list restore delete"
  elif [[ $word == -* ]]; then
    case ${COMP_WORDS[1]} in
      mkfs)
        choices="--size --profile --label --uuid --from --from-offset --owner --root-owner --force
          --quiet"
        ;;
      mount)
        choices="--foreground --read-only --options --driver --cache-size --log-level --log-file"
        ;;
      umount) choices="--lazy --force" ;;
      stats) choices="--json --watch --reset" ;;
      trace) choices="--verbose --json --html" ;;
      info | diff) choices="--json" ;;
      snapshot) [ "${COMP_WORDS[2]}" != list ] || choices="--json" ;;
      fsck) choices="--repair --undo --verbose --json" ;;
      undo) choices="--force" ;;
      inspect) choices="--block --inode --log --json --html" ;;
      lab) choices="--output --lesson" ;;
      ls)
        choices="-l -t -S -1 --all --almost-all --directory --human-readable --inode --recursive
          --reverse"
        ;;
      cp) choices="--recursive --verbose" ;;
      mv) choices="--verbose" ;;
      mkdir) choices="--parents" ;;
      rm) choices="--recursive --dir --force --verbose" ;;
      tar) choices="--file --gzip" ;;
      stat) choices="--dereference --format" ;;
      df) choices="--human-readable --inodes" ;;
      du) choices="--human-readable --summarize --all --max-depth --bytes --total" ;;
    esac
    [ "${COMP_WORDS[1]}" = lab ] || choices+=" --offset"
    choices+=" --help"
  fi
  # With no choices, bash completes file names.
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}
complete -o default -F _pintosfs pintosfs
