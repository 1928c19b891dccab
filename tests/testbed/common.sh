# shellcheck shell=bash
# Shared by the testbed's scripts; source it.

testbed=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/blkring

say() {
  echo "${0##*/}: $*" >&2
}

die() {
  say "$@"
  exit 1
}

# Prints the words of a list file in the testbed, one a line.
read_list() {
  sed -e 's/#.*//' -e 's/[[:space:]]\+/\n/g' "$testbed/$1" | grep .
}

# cached NAME COMMAND...
# Makes $cache/NAME, unless it exists, by running COMMAND in an empty directory. Concurrent
# callers wait for the first, and none ever sees a directory that is half built.
cached() {
  local directory=$cache/$1
  shift
  [[ -d $directory ]] && return
  mkdir -p "$cache"
  (
    flock 9
    [[ -d $directory ]] && exit
    rm -rf "$directory.partial"
    mkdir "$directory.partial"
    cd "$directory.partial" || exit
    "$@"
    mv "$directory.partial" "$directory"
  ) 9>"$directory.lock"
}

# Unpacks Debian packages into the working directory, leaving the system as it is.
unpack_packages() {
  local archive
  say "unpacking into ${PWD%.partial}: $*"
  apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@"
  for archive in ./*.deb; do
    dpkg -x "$archive" .
    rm "$archive"
  done
}
