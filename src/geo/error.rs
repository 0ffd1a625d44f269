#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ShapeError {
    #[error("the latitude is not from -90 to 90")]
    Latitude,
    #[error("the longitude is not from -180 to 180")]
    Longitude,
    #[error("the shape states no uncertainty")]
    NoUncertainty,
    #[error("a size is not from 0 to 999,999 m")]
    Size,
    #[error("an angle is out of range")]
    Angle,
    #[error("a polygon has 3 to 256 corners")]
    Corners,
    #[error("the position is 0, 0, which stands for none")]
    Nowhere,
}
