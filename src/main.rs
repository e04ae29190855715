fn main() -> std::process::ExitCode {
    seaweed_volume::run()
}
