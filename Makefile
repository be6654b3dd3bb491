TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
INTEROP := --manifest-path interop/Cargo.toml

.PHONY: run test deb lint packages fixtures

# Builds the broker and starts the demo. FLAGS go to `coapost serve`.
run:
	@scripts/need-packages run
	cargo build --release --locked
	exec "$(TARGET)/release/coapost" serve --demo $(FLAGS)

# The lints and every test.
test: lint fixtures
	cargo test --locked --features outside-clients

# A Debian package in the target directory.
deb:
	@scripts/need-packages deb
	cargo build --release --locked
	deploy/debian/build "$(TARGET)/release/coapost" "$(TARGET)"

lint: packages
	cargo fmt --check
	cargo fmt --check $(INTEROP)
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo clippy --locked --examples $(INTEROP) --target-dir "$(TARGET)/interop" -- -D warnings

packages:
	@scripts/need-packages test

# What the tests behind the feature `outside-clients` run.
fixtures: packages
	scripts/build-fixtures "$(TARGET)"
