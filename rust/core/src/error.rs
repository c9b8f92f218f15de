/// Why a call could not be carried out. A diverged trajectory is a result, not an error.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("could not generate machine code: {0}")]
    Codegen(String),
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns `Error::Invalid` with the formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;

/// The most numbers that one call holds at once. A failed allocation would abort the process.
const MAX_NUMBERS: usize = 1 << 29;

/// Refuses work whose memory is the product of `sizes`, if that is too much.
pub(crate) fn ensure_fits(sizes: &[usize], what: &str) -> Result<()> {
    let numbers = sizes.iter().fold(1, |product: usize, &size| product.saturating_mul(size));
    ensure!(
        numbers <= MAX_NUMBERS,
        "{what} would take {} GiB, and the limit is 4; with this many unknowns use the adjoint, \
         as fit(..., optimizer='lbfgs', horizon='full') does",
        numbers >> 27
    );
    Ok(())
}
