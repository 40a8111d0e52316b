use std::process::ExitCode;

fn main() -> ExitCode {
    mcx_admin::cli::run().map_or_else(
        |error| {
            eprintln!("mcx-admin: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
