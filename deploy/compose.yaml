# An example, NOT BUILT OR RUN by this project's checks.
services:
  flexcast:
    build: { context: .., dockerfile: deploy/Containerfile }
    restart: unless-stopped
    init: true # as process 1, the agent could not end itself when it hangs
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    devices: ["/dev/ttyUSB0:/dev/ttyUSB0"]
    volumes:
      - ./site.toml:/etc/flexcast/site.toml:ro
      - data:/var/lib/flexcast
    logging: { driver: local }
volumes:
  data:
