# shellcheck shell=bash
# Installs what the tests and benchmarks need, where it is missing. Source it from the top folder.
#
# Servers and browsers come from apt, which needs root or sudo. Python's and Node's tools go into
# the project's own folders. Other versions of the servers come from conda-forge.

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$target/python/bin:$target/npm/bin:$PWD/tests/browser/node_modules/.bin:$PATH:/usr/sbin

# Each argument is PROGRAM:PACKAGE, where PROGRAM may also be a pattern for a path.
need_packages() {
  local pair missing=() sudo=()
  for pair in "$@"; do
    command -v "${pair%%:*}" >/dev/null || compgen -G "${pair%%:*}" | grep -q ^/ || missing+=("${pair#*:}")
  done
  [[ ${#missing[@]} -eq 0 ]] && return
  if ! command -v apt-get >/dev/null; then
    echo "Install these, and run this again: ${missing[*]}" >&2
    return 1
  fi
  [[ $EUID -eq 0 ]] || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

need_servers() {
  need_packages '/usr/lib/postgresql/*/bin/initdb:postgresql' mariadbd:mariadb-server pgrep:procps openssl:openssl
}

# What stands before the servers, or fails them over. Patroni is Debian's, since the user `nobody`
# may be unable to reach a virtual environment in this folder, or the Python that made it.
need_cluster_tools() {
  need_packages haproxy:haproxy pgbouncer:pgbouncer /usr/lib/galera/libgalera_smm.so:galera-4 rsync:rsync ss:iproute2 \
    /usr/bin/patroni:patroni /usr/lib/python3/dist-packages/etcd:python3-etcd etcd:etcd-server
}

# Root's servers run as `nobody`, who may be unable to reach this folder.
if [[ $EUID -eq 0 ]]; then conda=/opt/pointsman-tests; else conda=$target/conda; fi

# Installs packages from conda-forge into $conda/NAME, once. The arguments are NAME and the packages.
need_conda_packages() {
  local folder=$conda/$1
  shift
  [[ -f $folder/installed.txt && $(<"$folder/installed.txt") == "$*" ]] && return
  if ! command -v micromamba >/dev/null; then
    echo "Install micromamba, which fetches $* from conda-forge, and run this again." >&2
    return 1
  fi
  rm -rf "$folder"
  (umask 022 && micromamba create -y -q -p "$folder" --override-channels -c conda-forge "$@") || return
  echo "$*" >"$folder/installed.txt"
}

need_python_tools() {
  cmp -s tests/requirements.txt "$target/python/installed.txt" && return
  python3 -c 'import ensurepip' 2>/dev/null || need_packages ensurepip:python3-venv
  python3 -m venv "$target/python"
  "$target/python/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$target/python/installed.txt"
}

need_node_tools() {
  cmp -s tests/browser/package.json tests/browser/node_modules/installed.json && return
  need_packages node:nodejs npm:npm
  npm install --prefix tests/browser --no-package-lock --no-audit --no-fund --silent
  cp tests/browser/package.json tests/browser/node_modules/installed.json
}

# Prints the commands in the manual's table of languages that match this pattern.
manual_says() {
  grep -E '^\| .(rust|python|js|c|go). \|' docs/policies.md | tr '\140' '\n' | grep -E "^$1"
}

# By the manual's own lines, so that the tests fail if those stop working.
need_policy_toolchains() {
  need_python_tools
  need_node_tools
  local lines
  lines=$(manual_says '(pip|npm) install ')
  if [[ ! -f $target/python/toolchains.txt || $(<"$target/python/toolchains.txt") != "$lines" ]]; then
    PIP_QUIET=1 npm_config_loglevel=error npm_config_prefix=$target/npm bash -ec "$lines"
    echo "$lines" >"$target/python/toolchains.txt"
  fi
  [[ -d $(rustc --print target-libdir --target wasm32-unknown-unknown) || -d /usr/lib/rustlib/src/rust/library ]] && return
  # Without the target, `pointsman policy build` makes it from the source that Debian's compiler has.
  timeout 120 bash -c "$(manual_says 'rustup ')" 2>/dev/null ||
    need_packages /usr/bin/rustc:rustc-web /usr/bin/cargo:cargo-web /usr/lib/rustlib/src/rust/library:rust-web-src
}

# Installs what the tests need, and builds them.
build_tests() {
  need_servers
  need_cluster_tools
  need_packages tsql:freetds-bin curl:curl chromium:chromium '/usr/lib/*/libpam_wrapper.so:libpam-wrapper'
  need_policy_toolchains

  # The query macros are checked against tests/.sqlx, whatever DATABASE_URL says.
  export SQLX_OFFLINE=true
  # The tests run the command line and the examples, which `cargo test` alone would not build.
  cargo build --locked --workspace --all-features --bins --tests
}
