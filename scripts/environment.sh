# Sourced by the other scripts: `prepare EXTRAS` leaves .venv with the package installed.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

prepare() {
    local stamp=".venv/.installed$1"
    [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing into .venv; the first time, torch takes a few minutes." >&2
        .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$1"
        cp pyproject.toml "$stamp"
    fi
}
