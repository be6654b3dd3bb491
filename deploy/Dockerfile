# Not built in CI, which has no container engine.
# From the top of the repository: docker build -f deploy/Dockerfile -t coapost .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# PostgreSQL's programs run the private database, backups and restores.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates libssl3 postgresql \
    && rm -rf /var/lib/apt/lists/* /var/lib/postgresql/* \
    && useradd --system --user-group --uid 568 --home-dir /var/lib/coapost coapost \
    && install -d -o coapost -g coapost -m 700 /var/lib/coapost
COPY --from=build /src/target/release/coapost /usr/bin/coapost
COPY policies /usr/share/doc/coapost/policies
USER coapost
WORKDIR /var/lib/coapost
ENV COAPOST_DATA_DIR=/var/lib/coapost COAPOST_LISTEN=0.0.0.0:5684
VOLUME /var/lib/coapost
EXPOSE 5684/udp
ENTRYPOINT ["coapost"]
CMD ["serve"]
