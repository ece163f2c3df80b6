# Bash completion for pintosfs. Source it, or link it as
# /usr/share/bash-completion/completions/pintosfs.
_pintosfs() {
  local word=${COMP_WORDS[COMP_CWORD]} choices=""
  case ${COMP_WORDS[COMP_CWORD - 1]} in
    --profile) choices="standard pintos" ;;
    --driver) choices="direct fuse-native" ;;
    --log-level) choices="debug info warn error silent" ;;
    -o | --options) choices="ro allow_other suid dev noexec noatime direct_io writeback_cache" ;;
  esac
  if [ "$COMP_CWORD" = 1 ]; then
    choices="mkfs mount umount info fsck stats ls cat cp mkdir rm resize inspect --help --version"
  elif [[ $word == -* ]]; then
    case ${COMP_WORDS[1]} in
      mkfs) choices="--size --profile --label --uuid --from --force --quiet" ;;
      mount) choices="--foreground --options --driver --cache-size --log-level --log-file" ;;
      info) choices="--json" ;;
      fsck) choices="--repair --json" ;;
      stats) choices="--json --watch --reset" ;;
      inspect) choices="--json --html" ;;
      ls) choices="-l --all --recursive" ;;
      cp) choices="--recursive" ;;
      mkdir) choices="--parents" ;;
      rm) choices="--recursive --force" ;;
    esac
    choices+=" --help"
  fi
  # With no choices, bash completes file names.
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}
complete -o default -F _pintosfs pintosfs
