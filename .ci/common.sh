# Shared by run and full. It moves to a copy of the checkout, so that the README's .venv is new and a developer's own
# is left alone.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT

mkdir "$scratch/swjax"
(cd "$checkout" && git ls-files -z | tar --null -T - -cf -) | tar -xf - -C "$scratch/swjax"
if [ -d "$checkout/../shared" ]; then ln -s "$checkout/../shared" "$scratch/shared"; fi
cd "$scratch/swjax"

# pip keeps its downloads. No compilation is kept from an earlier run.
export PIP_CACHE_DIR=${PIP_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/pip} XDG_CACHE_HOME="$scratch/cache"
unset JAX_COMPILATION_CACHE_DIR

# Most installed modules are never imported, so Python compiles the others when it needs them.
export PIP_COMPILE=false
unset PYTHONDONTWRITEBYTECODE

main_command=$(grep -m1 '^python3 -m venv .*swjax simulate' README.md)
test_command=$(grep -m1 '^python3 -m venv .*pytest' README.md)

stage() { echo "== [$((SECONDS / 60)) min] $*"; }

check_main_job() {
    local report
    report=$(cat)
    echo "$report"
    [[ $report =~ ^Simulated\ power\ 80\..*predicted\ 80\.52% ]]
}

# Takes a name, a Python, a source of swjax and a file of constraints. It installs no extra.
install_and_run_main_job() {
    local environment="$scratch/$1" python=$2 source=$3 constraints=$4
    "$python" -m venv "$environment"
    "$environment/bin/pip" install -q -c "$constraints" "$source"
    "$environment/bin/python" -c 'import sys, jax; print("Python", sys.version.split()[0], "with jax", jax.__version__)'
    (cd "$environment" && bin/swjax --version && bin/swjax ${main_command##*.venv/bin/swjax } | check_main_job)
    test -f "$environment"/lib/python*/site-packages/swjax/py.typed
    test -f "$environment"/lib/python*/site-packages/swjax/messages/templates/page.html
}

# From a git URL, with the oldest versions that pyproject.toml allows.
oldest_environment() {
    python3 .ci/oldest_versions.py > "$scratch/oldest.txt"
    install_and_run_main_job oldest python3 "git+file://$checkout" "$scratch/oldest.txt"
}

newest_python() {
    for candidate in python3 $(compgen -c python3. | grep -E '^python3\.[0-9]+$') "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        "$candidate" -c 'import sys, ensurepip; print(sys.version_info.minor, sys.executable)' 2> /dev/null || true
    done | sort -n | tail -1 | cut -d' ' -f2-
}

# From a wheel, on the newest Python that is installed, which may bring a newer JAX.
newest_environment() {
    python3 -m venv "$scratch/build"
    "$scratch/build/bin/pip" wheel -q --no-deps --wheel-dir "$scratch/dist" .
    install_and_run_main_job newest "$(newest_python)" "$scratch"/dist/*.whl /dev/null
}
