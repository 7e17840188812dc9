# shellcheck shell=bash
# What the scripts beside this file share. Each sources it first.

set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/orrery
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

say() { printf '==> %s\n' "$*" >&2; }

fail() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

has() { command -v "$1" >/dev/null; }

# alone NAME COMMAND...: runs the command while no other script runs one under that name.
alone() {
  mkdir -p "$cache"
  (
    if has flock; then flock 9; fi
    "${@:2}"
  ) 9>"$cache/$1.lock"
}

# install_packages PACKAGE...: installs those of these Debian packages that are missing.
install_packages() {
  has apt-get || fail "install your system's equivalent of these Debian packages, then try again: $*"
  local missing=() package as_root=(env DEBIAN_FRONTEND=noninteractive)
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  say "Installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" apt-get install -qq --yes --no-install-recommends "${missing[@]}" >&2
}

# need COMMAND PACKAGE...: installs the packages unless the command is there.
need() { has "$1" || install_packages "${@:2}"; }

# python_environment REQUIREMENTS: prints the folder of a virtual environment that holds what the file lists.
python_environment() {
  local folder
  folder=$cache/python-$(cksum <"$1" | cut -d ' ' -f 1)
  [[ -e $folder/ready ]] || alone python create_python_environment "$1" "$folder"
  echo "$folder"
}

create_python_environment() {
  [[ ! -e $2/ready ]] || return 0
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3 python3-venv
  say "Installing the Python packages of ${1#"$root"/} into $2"
  python3 -I -m venv --clear "$2" || exit
  "$2/bin/python" -I -m pip install --quiet --disable-pip-version-check --requirement "$1" >&2 || exit
  touch "$2/ready"
}

# wait_until_ready PID LOG: waits for the `orrery dev` that writes to that log.
wait_until_ready() {
  local deadline=$((SECONDS + 120))
  until grep -qs '^ready' "$2"; do
    if ! kill -0 "$1" 2>/dev/null || ((SECONDS > deadline)); then fail "orrery dev did not start: $(cat "$2")"; fi
    sleep 0.2
  done
}
