# UNTESTED: this image has never been built or run. See docs/install.md.

FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -trimpath -o /wcad ./cmd/wcad

# PKCS#11 modules are shared libraries, so the image needs a C library.
FROM debian:12-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates softhsm2 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --home-dir /var/lib/wcad --shell /usr/sbin/nologin wcad \
 && install -d -m 0700 -o wcad -g wcad /var/lib/wcad
COPY --from=build /wcad /usr/bin/wcad
USER 10001:10001
WORKDIR /var/lib/wcad
VOLUME /var/lib/wcad
EXPOSE 8080 8443
ENTRYPOINT ["wcad"]
CMD ["serve", "--config", "/etc/wcad/wcad.yaml"]
