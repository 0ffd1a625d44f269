# Untried: this has never been built. From the project's root: docker build -f deploy/container/Dockerfile .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY benches benches
COPY config config
COPY migrations migrations
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --system --home /var/lib/gmlc gmlc && install -d -o gmlc -m 700 /var/lib/gmlc
COPY --from=build /src/target/release/gmlc /usr/bin/gmlc
COPY deploy/container/gmlc.toml /etc/gmlc/gmlc.toml
ENV GMLC_CONFIG=/etc/gmlc/gmlc.toml
USER gmlc
VOLUME /var/lib/gmlc
EXPOSE 9210 9212 9213
ENTRYPOINT ["gmlc"]
CMD ["serve"]
