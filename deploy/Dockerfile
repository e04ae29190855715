# From the repository's root: docker build -f deploy/Dockerfile -t seaweed-volume .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# Health checks written for SeaweedFS's image use curl or wget. Its user is 1000 too, and owns existing data.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --user-group --create-home seaweed \
    && install -d -o seaweed -g seaweed /data /etc/seaweedfs
COPY --from=build /source/target/release/seaweed-volume /usr/bin/
COPY deploy/entrypoint.sh /
# The Helm chart bypasses the entry point, and runs one of these two.
RUN ln -s seaweed-volume /usr/bin/weed && ln -s seaweed-volume /usr/bin/weed-volume

EXPOSE 8080 18080
VOLUME /data
WORKDIR /data
ENTRYPOINT ["/entrypoint.sh"]
CMD ["volume"]
