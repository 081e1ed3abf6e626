//! The values in a scenario. Each is checked as it is read, so that an error can name its line.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Value;

const MOST_TRANSFERS: f64 = 100_000.0;
/// Larger numbers could add up to infinity.
const LARGEST: f64 = 1e30;

/// One value, or one for each value of the sweep.
#[derive(Debug, Deserialize)]
#[serde(try_from = "Value", bound = "T: TryFrom<Value, Error = String>")]
pub(super) enum Swept<T> {
    Fixed(T),
    Each(Vec<T>),
}

impl<T: TryFrom<Value, Error = String>> TryFrom<Value> for Swept<T> {
    type Error = String;
    fn try_from(value: Value) -> Result<Self, String> {
        match value {
            Value::Array(values) => {
                values.into_iter().map(T::try_from).collect::<Result<_, _>>().map(Self::Each)
            }
            value => T::try_from(value).map(Self::Fixed),
        }
    }
}

impl<T: Copy> Swept<T> {
    pub(super) fn at(&self, case: usize) -> T {
        match self {
            Self::Fixed(value) => *value,
            Self::Each(values) => values[case],
        }
    }

    pub(super) fn listed(&self) -> Option<usize> {
        match self {
            Self::Fixed(_) => None,
            Self::Each(values) => Some(values.len()),
        }
    }
}

fn amount(value: &Value) -> Option<f64> {
    let number = value.as_float().or(value.as_integer().map(|integer| integer as f64));
    let number = number.or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|&number| number == 0.0 || (1.0 / LARGEST..=LARGEST).contains(&number))
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Size(pub(super) f64);

impl TryFrom<Value> for Size {
    type Error = String;
    fn try_from(value: Value) -> Result<Self, String> {
        let size = amount(&value)
            .or_else(|| Some(value.as_str()?.trim().parse::<bytesize::ByteSize>().ok()?.0 as f64));
        size.map(Self)
            .ok_or_else(|| "a size is a number that is not negative, or text such as \"1.5 GB\"".into())
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Transfers(pub(super) u32);

impl TryFrom<Value> for Transfers {
    type Error = String;
    fn try_from(value: Value) -> Result<Self, String> {
        let count =
            amount(&value).filter(|count| count.fract() == 0.0 && (1.0..=MOST_TRANSFERS).contains(count));
        count
            .map(|count| Self(count as u32))
            .ok_or_else(|| format!("transfers is a whole number from 1 to {MOST_TRANSFERS}"))
    }
}

/// A weight for each image that a phase may choose. At least one is above zero.
#[derive(Debug, Deserialize)]
#[serde(try_from = "Value")]
pub(super) struct Popularity(pub(super) BTreeMap<String, f64>);

impl TryFrom<Value> for Popularity {
    type Error = String;
    fn try_from(value: Value) -> Result<Self, String> {
        let Value::Table(table) = value else {
            return Err(
                "popularity is a table of images and their weights, such as { web = 3, db = 1 }".into()
            );
        };
        let (mut waiting, mut weights) = (Vec::from_iter(table), BTreeMap::new());
        while let Some((name, value)) = waiting.pop() {
            // To TOML, `web-1.img = 3` is a table called web-1.
            if let Value::Table(inner) = value {
                waiting.extend(inner.into_iter().map(|(rest, value)| (format!("{name}.{rest}"), value)));
                continue;
            }
            let percentage = || Some(amount(&value.as_str()?.trim().strip_suffix('%')?.into())? / 100.0);
            let weight = amount(&value).or_else(percentage);
            let weight = weight
                .ok_or_else(|| format!("the popularity of {name:?} must be a number that is not negative"))?;
            if weights.insert(name.trim().to_owned(), weight).is_some() {
                return Err(format!("the popularity of {name:?} is given twice"));
            }
        }
        if weights.values().all(|&weight| weight == 0.0) {
            return Err("a phase needs an image whose popularity is above 0".into());
        }
        Ok(Self(weights))
    }
}
