TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
INTEROP := --manifest-path interop/Cargo.toml
# Installed copies are built without optimisation, so that they share the tests' dependencies.
INSTALL := cargo install --quiet --locked --debug --force --target-dir "$(TARGET)"

.PHONY: run test lint packages fixtures

# Builds the broker and starts the demo. FLAGS go to `coapost serve`.
run:
	@scripts/need-packages run
	cargo build --release --locked
	exec "$(TARGET)/release/coapost" serve --demo $(FLAGS)

# The lints and every test.
test: lint fixtures
	cargo test --locked --features outside-clients

lint: packages
	cargo fmt --check
	cargo fmt --check $(INTEROP)
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo clippy --locked $(INTEROP) --target-dir "$(TARGET)/interop" -- -D warnings

packages:
	@scripts/need-packages test

# What the tests behind the feature `outside-clients` run.
fixtures: packages
	cargo build --locked $(INTEROP) --target-dir "$(TARGET)/interop"
	$(INSTALL) --path . --root "$(TARGET)/installed/path"
