TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PYTHON := $(TARGET)/python
INTEROP := --manifest-path interop/Cargo.toml
# Some errors of the compiler show only when it optimises. With these settings a check meets them too.
AS_RELEASE := $(addprefix --config profile.dev.package.coapost.,opt-level=3 incremental=false)

.PHONY: run check test bench fuzz deb deny lint packages python fixtures

# Builds the broker and starts the demo. FLAGS go to `coapost serve`.
run:
	@scripts/need-packages run
	cargo build --release --locked
	exec "$(TARGET)/release/coapost" serve --demo $(FLAGS)

# The quick checks for the edit loop: formatting, clippy, the layers and the unit tests.
check:
	@scripts/need-packages run
	cargo fmt --check
	cargo clippy --locked --all-targets --features outside-clients -- -D warnings
	cargo test --locked --features outside-clients --lib --test layers

# The lints and every test. Tests spend much of their time waiting, so more run at once than there are cores.
TEST_THREADS := $(shell echo $$(($$(getconf _NPROCESSORS_ONLN) + 2)))
test: lint fixtures
	cargo test --locked --features outside-clients -- --test-threads $(TEST_THREADS)

# Measures the broker against its targets. FLAGS go to bench/run.py.
bench: python
	cargo build --release --locked
	"$(PYTHON)/bin/python" -B bench/run.py "$(TARGET)/release/coapost" $(FLAGS)

# Runs each fuzz target, or those in NAMES, for SECONDS.
SECONDS := 300
fuzz:
	scripts/fuzz "$(TARGET)" $(SECONDS) $(NAMES)

# A Debian package in the target directory.
deb:
	@scripts/need-packages deb
	cargo build --release --locked
	deploy/debian/build "$(TARGET)/release/coapost" "$(TARGET)"

# Checks the dependencies against deny.toml. It needs cargo-deny, and the network for the list of advisories.
# coapost itself has no licence, so a crate without one is only a warning.
deny:
	cargo deny check --warn unlicensed

lint: packages python
	cargo fmt --check
	cargo fmt --check $(INTEROP)
	cargo clippy --locked --all-targets --all-features $(AS_RELEASE) -- -D warnings
	cargo clippy --locked --examples $(INTEROP) --target-dir "$(TARGET)/interop" -- -D warnings
	"$(PYTHON)/bin/ruff" check --no-cache interop bench
	"$(PYTHON)/bin/ruff" format --no-cache --check --line-length 110 interop bench
	"$(PYTHON)/bin/mypy" --strict --cache-dir "$(PYTHON)/cache" interop/sealed.py bench

packages:
	@scripts/need-packages test

# The libraries of interop/sealed.py and bench/, their linters, aiocoap's resource directory and kafka-python.
python: packages
	[ -x "$(PYTHON)/bin/pip" ] || python3 -m venv "$(PYTHON)"
	"$(PYTHON)/bin/pip" install --quiet --disable-pip-version-check -r interop/requirements.txt

# What the tests behind the feature `outside-clients` run.
fixtures: packages python
	scripts/build-fixtures "$(TARGET)"
