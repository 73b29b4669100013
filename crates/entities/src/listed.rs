//! Declares an enum together with the list of its variants, so that no variant can be left out of the list.

macro_rules! listed_enum {
    ($(#[$attribute:meta])* pub enum $name:ident { $($(#[$doc:meta])* $variant:ident,)* }) => {
        $(#[$attribute])*
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            /// Every variant in order, so `variant as usize` is its index here.
            pub const ALL: [Self; [$($name::$variant),*].len()] = [$(Self::$variant),*];
        }
    };
}
pub(crate) use listed_enum;
