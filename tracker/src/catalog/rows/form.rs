//! How a value becomes bytes: it is converted to its stored form, which postcard encodes.
//!
//! That encoding has no names. Only the order and the types of a form's fields count, and the order of its variants.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU64,
};

use roaring::RoaringBitmap;
use serde::{Serialize, de::DeserializeOwned};
use uuid::Uuid;

pub(crate) trait Stored: Sized {
    type Form: Serialize + DeserializeOwned;

    fn to_form(&self) -> Self::Form;

    /// None if the form breaks a rule of the type's.
    fn from_form(form: Self::Form) -> Option<Self>;
}

pub(super) type Form<T> = <T as Stored>::Form;

pub(crate) fn encode(value: &impl Stored) -> Vec<u8> {
    postcard::to_stdvec(&value.to_form()).expect("forms are plain data")
}

pub(crate) fn decode<T: Stored>(bytes: &[u8]) -> Option<T> {
    T::from_form(postcard::from_bytes(bytes).ok()?)
}

/// The bytes that something takes in a row.
pub(crate) fn stored_size(value: &impl Stored) -> u64 {
    encode(value).len() as u64
}

/// Stores a struct as these fields, in this order. It does not compile once the struct has other fields or types.
macro_rules! record {
    ($type:ty { $($field:ident: $kind:ty),* $(,)? }) => {
        #[allow(clippy::unused_unit, reason = "a row may have no fields")]
        impl $crate::catalog::rows::form::Stored for $type {
            type Form = ($($crate::catalog::rows::form::Form<$kind>,)*);

            fn to_form(&self) -> Self::Form {
                ($(<$kind as $crate::catalog::rows::form::Stored>::to_form(&self.$field),)*)
            }

            fn from_form(($($field,)*): Self::Form) -> Option<Self> {
                Some(Self { $($field: <$kind as $crate::catalog::rows::form::Stored>::from_form($field)?,)* })
            }
        }
    };
    ($type:ident($inner:ty)) => {
        impl $crate::catalog::rows::form::Stored for $type {
            type Form = $crate::catalog::rows::form::Form<$inner>;

            fn to_form(&self) -> Self::Form {
                <$inner as $crate::catalog::rows::form::Stored>::to_form(&self.0)
            }

            fn from_form(form: Self::Form) -> Option<Self> {
                <$inner as $crate::catalog::rows::form::Stored>::from_form(form).map(Self)
            }
        }
    };
}
pub(super) use record;

/// These are their own forms.
macro_rules! plain {
    ($($type:ty),*) => {$(
        impl Stored for $type {
            type Form = Self;

            fn to_form(&self) -> Self {
                Clone::clone(self)
            }

            fn from_form(form: Self) -> Option<Self> {
                Some(form)
            }
        }
    )*};
}
plain!(bool, u8, u32, u64, i32, NonZeroU64, [u8; 20], [u8; 32], String, Uuid, RoaringBitmap);

impl<T: Stored> Stored for Option<T> {
    type Form = Option<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.as_ref().map(T::to_form)
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.map_or(Some(None), |form| T::from_form(form).map(Some))
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    type Form = (A::Form, B::Form);

    fn to_form(&self) -> Self::Form {
        (self.0.to_form(), self.1.to_form())
    }

    fn from_form((first, second): Self::Form) -> Option<Self> {
        Some((A::from_form(first)?, B::from_form(second)?))
    }
}

impl<T: Stored> Stored for Vec<T> {
    type Form = Vec<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(T::to_form).collect()
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.into_iter().map(T::from_form).collect()
    }
}

impl<T: Stored + Ord> Stored for BTreeSet<T> {
    type Form = Vec<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(T::to_form).collect()
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.into_iter().map(T::from_form).collect()
    }
}

impl<K: Stored + Ord, V: Stored> Stored for BTreeMap<K, V> {
    type Form = Vec<(K::Form, V::Form)>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(|(key, value)| (key.to_form(), value.to_form())).collect()
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.into_iter().map(<(K, V)>::from_form).collect()
    }
}
